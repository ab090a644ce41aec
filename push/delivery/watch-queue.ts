import type { FeatureId } from '../../model/feature/feature.js'
import type { EventKind, WatchEvent } from '../rules/events.js'
import type { Destination, Dispatcher, PushQueue } from './dispatcher.js'
import { type Cause, Push } from './push.js'
import type { QueueSize } from './queue-size.js'

/** The watch whose events a queue holds. */
export interface QueueOwner {
  /** The queue was emptied to stay within a limit. The owner must tell its subscriber. */
  overflowed: () => void
  sent: (kind: EventKind) => void
}

/**
 * One watch's waiting events, as a linked list in the log's order. The dispatcher chooses between queues and never
 * within one, so the cursor of each event that is sent covers all the events before it.
 */
export class WatchQueue implements PushQueue {
  head?: Push
  isScheduled = false
  private tail?: Push
  private lastSentSerial = -1
  /** For each feature whose last waiting event is an update with a deadline, that update. */
  private updates?: Map<FeatureId, Push>

  constructor(
    readonly destination: Destination,
    readonly size: QueueSize,
    private readonly dispatcher: Dispatcher,
    private readonly owner: QueueOwner
  ) {}

  /** Adds an event that has no deadline. */
  addBacklog(event: WatchEvent): void {
    if ('id' in event) this.updates?.delete(event.id)
    this.append(new Push(event, this.dispatcher.nextSerial()))
  }

  /** Adds the event of a change. An update of the same feature that is still waiting is superseded. */
  addChange(event: WatchEvent, cause: Cause, withinMs: number, baseVersion?: string): void {
    const push = new Push(event, this.dispatcher.nextSerial(), cause, cause.seenMs + withinMs)
    push.baseVersion = baseVersion
    const earlier = this.updates?.get(cause.id)
    // Superseding moves a feature's update to the back. That stops once sending has passed the place where the update
    // first stood, or a feature that keeps changing would never reach the front.
    if (earlier !== undefined && event.kind !== 'enter' && earlier.firstSerial > this.lastSentSerial) {
      push.baseVersion = earlier.baseVersion
      push.firstSerial = earlier.firstSerial
      this.remove(earlier)
      this.dispatcher.counts.superseded++
    }
    if (event.kind === 'update') (this.updates ??= new Map()).set(cause.id, push)
    else this.updates?.delete(cause.id)
    cause.watchCount++
    this.append(push)
  }

  dequeue(): void {
    const push = this.head!
    this.lastSentSerial = push.serial
    this.remove(push)
    this.owner.sent(push.event.kind)
  }

  /** Drops everything, and has the owner tell the subscriber so. */
  overflow(): void {
    this.dispatcher.counts.dropped += this.clear()
    this.owner.overflowed()
  }

  /** Returns how many pushes with a deadline were waiting. */
  clear(): number {
    let count = 0
    for (; this.head !== undefined; this.remove(this.head)) if (this.head.cause !== undefined) count++
    return count
  }

  private append(push: Push): void {
    push.previous = this.tail
    if (this.tail === undefined) this.head = push
    else this.tail.next = push
    this.tail = push
    this.size.count(push, 1)
    this.dispatcher.schedule(this)
  }

  private remove(push: Push): void {
    const { previous, next, cause } = push
    if (previous === undefined) this.head = next
    else previous.next = next
    if (next === undefined) this.tail = previous
    else next.previous = previous
    push.previous = push.next = undefined
    if (cause !== undefined && this.updates?.get(cause.id) === push) this.updates.delete(cause.id)
    this.size.count(push, -1)
  }
}
