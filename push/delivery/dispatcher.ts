import type { Clock } from '../../runtime/clock.js'
import { Heap } from '../../runtime/heap.js'
import type { Log } from '../../runtime/log.js'
import { TimeSlices } from '../../runtime/time-slices.js'
import type { PrecedenceLists } from './precedence-lists.js'
import type { Push, Sink } from './push.js'
import type { Scheduler } from './schedulers.js'
import type { TransitEstimator } from './transit-estimator.js'

/** After this many sends, the dispatcher yields to the peer's other work. */
const SLICE_PUSHES = 1024
/** Late pushes and backlog get one send in this many, however many timely pushes wait. */
const DEMOTED_SHARE = 8

export interface PushCounts {
  /** Sent early enough to arrive by the deadline, going by the measured transmission time. */
  onTime: number
  late: number
  superseded: number
  /** Lost to an overflow, which the subscriber was told of. */
  dropped: number
  /** Updates that were sent as patches. */
  patched: number
}

/** The connection that a queue's pushes are written to. Several queues may share one. */
export interface Destination {
  readonly sink: Sink
  readonly transit: TransitEstimator
  /** Since when the sink has had no room. The dispatcher sets and clears it. */
  fullSinceMs?: number
}

/** Pushes that must be sent in order. The dispatcher looks only at the first. */
export interface PushQueue {
  readonly destination: Destination
  readonly head?: Push
  /** Whether the dispatcher holds the queue: unranked, in a heap or parked. The dispatcher sets and clears it. */
  isScheduled: boolean
  /** Takes the head off, because it is being sent. */
  dequeue: () => void
}

/** A queue, ranked by its head. The head may be superseded or dropped meanwhile, which `serial` reveals. */
interface HeapEntry {
  queue: PushQueue
  serial: number
  rank: number
  watchCount: number
}

/**
 * Decides whose push is sent next, among all the connections that have room, and sends it.
 *
 *     schedule ──▶ unranked ──▶ timely or demoted heap ──▶ head is sent ──▶ unranked, until the queue is empty
 *                     ▲                  │ the sink has no room
 *                     └──── drained ── parked
 */
export class Dispatcher {
  readonly counts: PushCounts = { onTime: 0, late: 0, superseded: 0, dropped: 0, patched: 0 }
  /** Queues are ranked only when sending begins, because only then is each change's `watchCount` final. */
  private unranked: PushQueue[] = []
  private readonly timely = new Heap(precedes)
  private readonly demoted = new Heap(precedes)
  private readonly parked = new WeakMap<Destination, Set<PushQueue>>()
  private serial = 0
  private sendsSinceDemoted = 0
  private isRunPending = false
  private readonly slices: TimeSlices

  constructor(
    private readonly context: { clock: Clock; log: Log },
    private readonly scheduler: Scheduler,
    private readonly precedence: PrecedenceLists
  ) {
    this.slices = new TimeSlices(context.clock)
  }

  nextSerial(): number {
    return this.serial++
  }

  /** Call it whenever a queue gains a push. */
  schedule(queue: PushQueue): void {
    if (queue.isScheduled || queue.head === undefined) return
    queue.isScheduled = true
    this.unranked.push(queue)
    if (this.isRunPending) return
    this.isRunPending = true
    void Promise.resolve().then(() => this.run())
  }

  /** The destination has room again, so its parked queues are scheduled. */
  drained(destination: Destination): void {
    destination.fullSinceMs = undefined
    const parked = this.parked.get(destination) ?? []
    this.parked.delete(destination)
    for (const queue of parked) {
      queue.isScheduled = false
      this.schedule(queue)
    }
  }

  /** Lets go of a queue that was emptied for good. If it is in a heap, it is dropped when it reaches the top. */
  forget(queue: PushQueue): void {
    this.parked.get(queue.destination)?.delete(queue)
  }

  private run(): void {
    const { clock } = this.context
    // A sink that drains at once starts another run before the event loop has turned.
    if (this.slices.isOver) return void this.slices.pause().then(() => this.run())
    const written = new Set<Sink>()
    for (let sends = 0; sends < SLICE_PUSHES; sends++) {
      const nowMs = clock.now()
      const queue = this.next(nowMs)
      if (queue === undefined) break
      written.add(queue.destination.sink)
      this.send(queue, nowMs)
      this.unranked.push(queue)
    }
    for (const sink of written) this.guard(sink, () => sink.flush())
    this.isRunPending = this.unranked.length + this.timely.size + this.demoted.size > 0
    if (this.isRunPending) clock.after(0, () => this.run())
  }

  private next(nowMs: number): PushQueue | undefined {
    const { timely, demoted } = this
    for (const queue of this.unranked) this.rank(queue, nowMs)
    this.unranked = []
    while (timely.size + demoted.size > 0) {
      const isDemoted = demoted.size > 0 && (timely.size === 0 || this.sendsSinceDemoted >= DEMOTED_SHARE - 1)
      const { queue, serial } = (isDemoted ? demoted : timely).pop()!
      const { head, destination } = queue
      if (head?.serial !== serial || (!isDemoted && this.isDemoted(head, destination, nowMs))) {
        this.rank(queue, nowMs)
      } else if (destination.fullSinceMs !== undefined || !destination.sink.hasRoom()) {
        this.park(queue, nowMs)
      } else {
        this.sendsSinceDemoted = isDemoted || demoted.size === 0 ? 0 : this.sendsSinceDemoted + 1
        return queue
      }
    }
    return undefined
  }

  private rank(queue: PushQueue, nowMs: number): void {
    const { head, destination } = queue
    if (head === undefined) {
      queue.isScheduled = false
    } else if (this.isDemoted(head, destination, nowMs)) {
      // Demoted queues are served round-robin, so that a long list of members does not hold up a short one.
      this.demoted.push({ queue, serial: head.serial, rank: this.nextSerial(), watchCount: 0 })
    } else {
      const rank = this.scheduler.rank(head, destination.transit)
      this.timely.push({ queue, serial: head.serial, rank, watchCount: head.cause!.watchCount })
    }
  }

  private park(queue: PushQueue, nowMs: number): void {
    const { destination } = queue
    destination.fullSinceMs ??= nowMs
    this.parked.set(destination, (this.parked.get(destination) ?? new Set<PushQueue>()).add(queue))
  }

  private isDemoted(push: Push, destination: Destination, nowMs: number): boolean {
    return push.cause === undefined || (this.scheduler.demotesLate && isLate(push, destination, nowMs))
  }

  private send(queue: PushQueue, nowMs: number): void {
    const { destination } = queue
    const push = queue.head!
    const { event, cause, baseVersion } = push
    if (cause !== undefined) {
      this.counts[isLate(push, destination, nowMs) ? 'late' : 'onTime']++
      if (event.kind === 'update' && baseVersion !== undefined)
        event.patches = this.precedence.patchesFor(cause, baseVersion, event.json.length)
      if (event.patches !== undefined) this.counts.patched++
    }
    queue.dequeue()
    this.guard(destination.sink, () => destination.sink.send(event))
  }

  /** Closes a sink that throws, so that it does not stop the sending to all others. */
  private guard(sink: Sink, action: () => void): void {
    try {
      action()
    } catch (error) {
      this.context.log.error({ error: (error as Error).stack }, 'a subscriber could not be written to')
      sink.close('the peer failed to write an event')
    }
  }
}

function isLate({ bytes, deadlineMs }: Push, { transit }: Destination, nowMs: number): boolean {
  return nowMs + transit.msFor(bytes) > deadlineMs
}

function precedes(a: HeapEntry, b: HeapEntry): boolean {
  return (a.rank - b.rank || b.watchCount - a.watchCount || a.serial - b.serial) < 0
}
