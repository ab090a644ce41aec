import type { Position } from '../../model/change/change.js'
import type { FeatureId } from '../../model/feature/feature.js'
import type { WatchEvent } from '../rules/events.js'

/** What the pushes for one change share. */
export interface Cause {
  collection: string
  id: FeatureId
  position: Position
  /** When this peer learned of it. Deadlines count from here. */
  seenMs: number
  /** How many watches it is pushed to. */
  clients: number
}

/** Where a connection's events go: server-sent events, a WebSocket, or a simulated link. */
export interface Sink {
  /** Asked before each event. After a no, nothing is sent until the sink calls its subscriber's `drained`. */
  hasRoom: () => boolean
  /** It may gather events until `flush`, but must keep their order. */
  send: (event: WatchEvent) => void
  flush: () => void
  /** The subscriber has been given up. */
  close: (reason: string) => void
}

/** An event's objects and framing, beside its GeoJSON. */
const PUSH_BYTES = 200

export function bytesOfEvent(event: WatchEvent): number {
  return PUSH_BYTES + ('json' in event ? event.json.length : 0)
}

/** An event that waits in a lane. */
export class Push {
  readonly bytes: number
  previous?: Push
  next?: Push
  /** The version that the subscriber will hold when this update reaches it, if that is known. */
  base?: string
  /** The serial of the first update that this one superseded, or its own. */
  owedSince: number

  /** Without a cause it is backlog, and has no deadline. */
  constructor(
    readonly event: WatchEvent,
    readonly serial: number,
    readonly cause?: Cause,
    readonly deadlineMs = Infinity
  ) {
    this.bytes = bytesOfEvent(event)
    this.owedSince = serial
  }
}
