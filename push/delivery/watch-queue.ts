import type { FeatureId } from '../../model/feature/feature.js'
import type { EventKind, WatchEvent } from '../rules/events.js'
import type { ConnectionQueue } from './connection-queue.js'
import { type Cause, Push } from './push.js'

/**
 * One watch's waiting events, in the log's order. Schedulers choose between lanes and never within one, so the cursor
 * of each event that is sent stands for all before it.
 */
export class WatchQueue {
  head?: Push
  /** Of the pushes that have a deadline. */
  queuedBytes = 0
  /** The dispatcher has it, in a heap or parked. */
  isScheduled = false
  private tail?: Push
  private sentSerial = -1
  /** For each feature whose last waiting event is a pushed update, that update. */
  private updates?: Map<FeatureId, Push>

  constructor(
    readonly outlet: ConnectionQueue,
    private readonly owner: { overflowed: () => void; sent: (kind: EventKind) => void }
  ) {}

  /** Adds an event that has no deadline. */
  add(event: WatchEvent): void {
    if ('id' in event) this.updates?.delete(event.id)
    this.append(new Push(event, this.outlet.dispatcher.nextSerial()))
  }

  /** Adds the event of a change. An update of the same feature that is still waiting is superseded. */
  push(event: WatchEvent, cause: Cause, withinMs: number, base?: string): void {
    const { dispatcher } = this.outlet
    const push = new Push(event, dispatcher.nextSerial(), cause, cause.seenMs + withinMs)
    push.base = base
    const earlier = this.updates?.get(cause.id)
    // Once its first turn has gone by, an update stays. Otherwise a feature that keeps changing would never reach the
    // front.
    if (earlier !== undefined && event.kind !== 'enter' && earlier.owedSince > this.sentSerial) {
      push.base = earlier.base
      push.owedSince = earlier.owedSince
      this.remove(earlier)
      dispatcher.counts.superseded++
    }
    if (event.kind === 'update') (this.updates ??= new Map()).set(cause.id, push)
    else this.updates?.delete(cause.id)
    cause.clients++
    this.append(push)
    this.outlet.stayInBounds()
  }

  /** Takes the head off, as it is sent. */
  sent(push: Push): void {
    this.sentSerial = push.serial
    this.remove(push)
    this.owner.sent(push.event.kind)
  }

  /** Drops everything, and has the owner tell the subscriber so. */
  overflow(): void {
    this.outlet.dispatcher.counts.dropped += this.clear()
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
    this.count(push, 1)
    this.outlet.dispatcher.schedule(this)
  }

  private remove(push: Push): void {
    const { previous, next, cause } = push
    if (previous === undefined) this.head = next
    else previous.next = next
    if (next === undefined) this.tail = previous
    else next.previous = previous
    push.previous = push.next = undefined
    if (cause !== undefined && this.updates?.get(cause.id) === push) this.updates.delete(cause.id)
    this.count(push, -1)
  }

  private count({ cause, bytes }: Push, sign: 1 | -1): void {
    const { outlet } = this
    const { counts } = outlet.dispatcher
    counts.queued += sign
    outlet.queued += sign
    if (cause === undefined) {
      outlet.backlogBytes += sign * bytes
      counts.backlogBytes += sign * bytes
    } else {
      this.queuedBytes += sign * bytes
      outlet.queuedBytes += sign * bytes
      counts.queuedBytes += sign * bytes
    }
  }
}
