import type { ByteStream } from '../../wire/rpc/byte-stream.js'

export interface Contact {
  id: string
  /** Multiaddrs, each ending in `/p2p/<id>`. */
  addresses: string[]
}

/** An encrypted stream to a peer that has proved its id. */
export interface Connection {
  remoteId: string
  stream: ByteStream
}

/** How a peer reaches others: libp2p, or the simulator's virtual network. */
export interface Network {
  readonly self: Contact
  /** Connects by the first address that answers. Rejects if none does, or when the signal aborts. */
  dial: (addresses: readonly string[], signal: AbortSignal) => Promise<Connection>
  /** Sets the handler for inbound connections. */
  accept: (handler: (connection: Connection) => void) => void
  close: () => Promise<void>
}
