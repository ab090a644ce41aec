import { DiscoError } from '../../runtime/errors.js'
import type { Dispatcher } from './dispatcher.js'
import type { Sink } from './push.js'
import { Transit } from './transit.js'
import type { WatchQueue } from './watch-queue.js'

/** One connection's lanes, and the bounds on what may wait in them. */
export class ConnectionQueue {
  readonly transit = new Transit()
  readonly lanes = new Set<WatchQueue>()
  queued = 0
  queuedBytes = 0
  backlogBytes = 0
  /** Since when the sink has had no room. */
  fullSinceMs?: number
  /** Lanes whose turn came while it had none. */
  private parked: WatchQueue[] = []

  constructor(
    readonly sink: Sink,
    readonly dispatcher: Dispatcher
  ) {}

  park(lane: WatchQueue, nowMs: number): void {
    this.fullSinceMs ??= nowMs
    this.parked.push(lane)
  }

  drained(): void {
    this.fullSinceMs = undefined
    const { parked } = this
    this.parked = []
    for (const lane of parked) {
      lane.isScheduled = false
      this.dispatcher.schedule(lane)
    }
  }

  remove(lane: WatchQueue): void {
    lane.clear()
    this.lanes.delete(lane)
    if (lane.isScheduled) this.parked = this.parked.filter(other => other !== lane)
  }

  /** Throws unless this much more backlog fits. */
  admit(bytes: number): void {
    const { counts, bounds, reached } = this.dispatcher
    if (bytes > bounds.backlogBytesPerConnection) {
      reached('backlogBytesPerConnection')
      throw new DiscoError(
        'too-large',
        `The rule's members take more than ${bounds.backlogBytesPerConnection} bytes. Watch a smaller region.`
      )
    }
    if (this.backlogBytes + bytes > bounds.backlogBytesPerConnection) {
      reached('backlogBytesPerConnection')
      throw new DiscoError('unavailable', 'This connection has yet to read the members of its other rules.')
    }
    if (counts.backlogBytes + bytes > bounds.backlogBytesPerPeer) {
      reached('backlogBytesPerPeer')
      throw new DiscoError('unavailable', 'The peer is busy sending the members of other rules.')
    }
  }

  /** Past a bound, the longest lane of the connection that is furthest behind gives way. */
  stayInBounds(): void {
    const { counts, bounds, reached, outlets } = this.dispatcher
    while (this.queuedBytes > bounds.queuedBytesPerConnection) {
      reached('queuedBytesPerConnection')
      fullest(this.lanes).overflow()
    }
    while (counts.queuedBytes > bounds.queuedBytesPerPeer) {
      reached('queuedBytesPerPeer')
      fullest(fullest(outlets).lanes).overflow()
    }
  }
}

function fullest<Queue extends { queuedBytes: number }>(queues: Iterable<Queue>): Queue {
  return [...queues].reduce((most, queue) => (queue.queuedBytes > most.queuedBytes ? queue : most))
}
