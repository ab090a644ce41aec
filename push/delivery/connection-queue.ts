import { DiscoError } from '../../runtime/errors.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import type { WatchLimits } from '../rules/limits.js'
import type { Destination, Dispatcher } from './dispatcher.js'
import type { Sink } from './push.js'
import { QueueSize } from './queue-size.js'
import { TransitEstimator } from './transit-estimator.js'
import { type QueueOwner, WatchQueue } from './watch-queue.js'

/** What all of a peer's connections share. */
export interface DeliveryContext {
  dispatcher: Dispatcher
  connections: Set<ConnectionQueue>
  peerQueueSize: QueueSize
  limits: WatchLimits
  limitCounter: LimitCounter<keyof WatchLimits>
}

/** One connection's watch queues. It enforces the limits on what may wait in them, and in the whole peer. */
export class ConnectionQueue implements Destination {
  readonly transit = new TransitEstimator()
  readonly size: QueueSize
  fullSinceMs?: number
  private readonly queues = new Set<WatchQueue>()

  constructor(
    readonly sink: Sink,
    private readonly context: DeliveryContext
  ) {
    this.size = new QueueSize(context.peerQueueSize)
  }

  openQueue(owner: QueueOwner): WatchQueue {
    const queue = new WatchQueue(this, new QueueSize(this.size), this.context.dispatcher, owner)
    this.queues.add(queue)
    return queue
  }

  closeQueue(queue: WatchQueue): void {
    queue.clear()
    this.queues.delete(queue)
    this.context.dispatcher.forget(queue)
  }

  /** Throws unless this much more backlog fits. Call it before adding members or a replay. */
  checkBacklogFits(bytes: number): void {
    const { peerQueueSize, limits, limitCounter } = this.context
    if (bytes > limits.backlogBytesPerConnection) {
      limitCounter.reached('backlogBytesPerConnection')
      throw new DiscoError(
        'too-large',
        `The rule's members take more than ${limits.backlogBytesPerConnection} bytes. Watch a smaller region.`
      )
    }
    if (this.size.backlogBytes + bytes > limits.backlogBytesPerConnection) {
      limitCounter.reached('backlogBytesPerConnection')
      throw new DiscoError('unavailable', 'This connection has yet to read the members of its other rules.')
    }
    if (peerQueueSize.backlogBytes + bytes > limits.backlogBytesPerPeer) {
      limitCounter.reached('backlogBytesPerPeer')
      throw new DiscoError('unavailable', 'The peer is busy sending the members of other rules.')
    }
  }

  /**
   * Call it after adding a change. While this connection is over its limit, its longest queue is dropped. While the
   * peer is, so is the longest queue of the connection that is furthest behind.
   */
  dropOverflow(): void {
    const { peerQueueSize, connections, limits, limitCounter } = this.context
    while (this.size.queuedBytes > limits.queuedBytesPerConnection) {
      limitCounter.reached('queuedBytesPerConnection')
      longest(this.queues).overflow()
    }
    while (peerQueueSize.queuedBytes > limits.queuedBytesPerPeer) {
      limitCounter.reached('queuedBytesPerPeer')
      longest(longest(connections).queues).overflow()
    }
  }
}

function longest<Queue extends { size: QueueSize }>(queues: Iterable<Queue>): Queue {
  return [...queues].reduce((most, queue) => (queue.size.queuedBytes > most.size.queuedBytes ? queue : most))
}
