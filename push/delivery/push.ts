import type { Position } from '../../model/change/change.js'
import type { FeatureId } from '../../model/feature/feature.js'
import type { WatchEvent } from '../rules/events.js'

/** The change that caused a push. All the pushes for one change share it. */
export interface Cause {
  collection: string
  id: FeatureId
  position: Position
  /** When this peer learned of the change. Deadlines count from here. */
  seenMs: number
  /** How many watches the change is pushed to. */
  watchCount: number
}

/** Where a connection's events go: server-sent events, a WebSocket, or a simulated link. */
export interface Sink {
  /** Asked before each event. Once it is false, nothing is sent until the sink calls its subscriber's `drained`. */
  hasRoom: () => boolean
  /** The sink may buffer events until `flush`, but must keep their order. */
  send: (event: WatchEvent) => void
  flush: () => void
  /** Ends the connection, because the peer has dropped the subscriber. */
  close: (reason: string) => void
}

/** An estimate of what an event's objects and framing add to its GeoJSON. */
const PUSH_BYTES = 200

export function bytesOfEvent(event: WatchEvent): number {
  return PUSH_BYTES + ('json' in event ? event.json.length : 0)
}

/** An event that waits in a watch's queue, as a node of that linked list. */
export class Push {
  readonly bytes: number
  previous?: Push
  next?: Push
  /** The version of the feature that the subscriber will hold when this update reaches it, if that is known. */
  baseVersion?: string
  /** The serial of the first update that this one superseded, or its own. */
  firstSerial: number

  /** A push without a cause is backlog, such as a first member or a replayed event, and has no deadline. */
  constructor(
    readonly event: WatchEvent,
    readonly serial: number,
    readonly cause?: Cause,
    readonly deadlineMs = Infinity
  ) {
    this.bytes = bytesOfEvent(event)
    this.firstSerial = serial
  }
}
