import type { Network } from '../../overlay/transport/network.js'
import type { Clock } from '../../runtime/clock.js'

/**
 * How a peer dies. `reset`: the process ends, and its machine resets connections and refuses dials. `silence`: the
 * machine loses power, and nothing answers.
 */
export type Death = 'reset' | 'silence'

/** One peer's process, from its start to its death. */
export interface Host {
  readonly network: Network
  readonly clock: Clock
  kill: (death: Death) => void
}

/** The faults that only a simulated network can inject. */
export interface Weather {
  /** Freezes the peer's timers and deliveries. Returns a function that wakes it. */
  pause: (peerId: string) => () => void
  /** Cuts these peers off from all others, until the returned function is called. */
  partition: (peerIds: ReadonlySet<string>) => () => void
}

/** What the peers are started on: the virtual network, or libp2p. */
export interface Testbed {
  /** The scenario's time. */
  readonly clock: Clock
  readonly weather?: Weather
  /** The same slot gives the same peer id and address. */
  boot: (slot: number) => Promise<Host>
  /** Lets time pass until `main` settles, then ends every host. */
  run: (main: () => Promise<void>) => Promise<void>
}
