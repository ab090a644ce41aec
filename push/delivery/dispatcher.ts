import type { Clock } from '../../runtime/clock.js'
import { Heap } from '../../runtime/heap.js'
import type { Log } from '../../runtime/log.js'
import type { WatchLimits } from '../rules/limits.js'
import type { ConnectionQueue } from './connection-queue.js'
import { PrecedenceLists } from './precedence.js'
import type { Push, Sink } from './push.js'
import type { Scheduler } from './schedulers.js'
import type { WatchQueue } from './watch-queue.js'

/** After this many sends, the peer's other work gets a turn. */
const SLICE_PUSHES = 1024
/** Tardy pushes and backlog get one send in this many, however many others wait. */
const DEMOTED_SHARE = 8

export interface PushCounts {
  /** Sent early enough to arrive by the deadline, going by the measured transmission time. */
  onTime: number
  late: number
  superseded: number
  /** Lost to an overflow, which the subscriber was told of. */
  dropped: number
  /** Updates that went as patches. */
  patched: number
  /** Events waiting now. */
  queued: number
  queuedBytes: number
  backlogBytes: number
}

/** A lane's place in line, as its head stood then. */
interface Turn {
  lane: WatchQueue
  serial: number
  rank: number
  clients: number
}

/** Decides whose event is sent next, among all the connections that have room. */
export class Dispatcher {
  readonly counts: PushCounts = {
    onTime: 0,
    late: 0,
    superseded: 0,
    dropped: 0,
    patched: 0,
    queued: 0,
    queuedBytes: 0,
    backlogBytes: 0
  }
  readonly outlets = new Set<ConnectionQueue>()
  readonly precedence: PrecedenceLists
  /** Ranked only when sending begins, by which time each change's client count is known. */
  private arrivals: WatchQueue[] = []
  private readonly timely = new Heap(precedes)
  private readonly demoted = new Heap(precedes)
  private serial = 0
  private sinceDemoted = 0
  private isDue = false

  constructor(
    private readonly context: { clock: Clock; log: Log },
    private readonly scheduler: Scheduler,
    readonly bounds: WatchLimits,
    readonly reached: (bound: keyof WatchLimits) => void
  ) {
    this.precedence = new PrecedenceLists(bounds.precedenceBytes, () => reached('precedenceBytes'))
  }

  nextSerial(): number {
    return this.serial++
  }

  schedule(lane: WatchQueue): void {
    if (lane.isScheduled || lane.head === undefined) return
    lane.isScheduled = true
    this.arrivals.push(lane)
    if (this.isDue) return
    this.isDue = true
    void Promise.resolve().then(() => this.run())
  }

  private run(): void {
    const { clock } = this.context
    const written = new Set<Sink>()
    for (let sends = 0; sends < SLICE_PUSHES;) {
      const nowMs = clock.now()
      const lane = this.next(nowMs)
      if (lane === undefined) break
      const { sink } = lane.outlet
      written.add(sink)
      this.send(lane, nowMs)
      this.arrivals.push(lane)
      sends++
    }
    for (const sink of written) this.guard(sink, () => sink.flush())
    this.isDue = this.arrivals.length + this.timely.size + this.demoted.size > 0
    if (this.isDue) clock.after(0, () => this.run())
  }

  private next(nowMs: number): WatchQueue | undefined {
    const { timely, demoted } = this
    for (const lane of this.arrivals) this.line(lane, nowMs)
    this.arrivals = []
    while (timely.size + demoted.size > 0) {
      const isDemoted = demoted.size > 0 && (timely.size === 0 || this.sinceDemoted >= DEMOTED_SHARE - 1)
      const { lane, serial } = (isDemoted ? demoted : timely).pop()!
      const { head, outlet } = lane
      if (head?.serial !== serial || (!isDemoted && this.isDemoted(head, outlet, nowMs))) {
        this.line(lane, nowMs)
      } else if (outlet.fullSinceMs !== undefined || !outlet.sink.hasRoom()) {
        outlet.park(lane, nowMs)
      } else {
        this.sinceDemoted = isDemoted || demoted.size === 0 ? 0 : this.sinceDemoted + 1
        return lane
      }
    }
    return undefined
  }

  private line(lane: WatchQueue, nowMs: number): void {
    const { head, outlet } = lane
    if (head === undefined) {
      lane.isScheduled = false
    } else if (this.isDemoted(head, outlet, nowMs)) {
      // Demoted lanes take turns, so that a long list of members does not hold up a short one.
      this.demoted.push({ lane, serial: head.serial, rank: this.nextSerial(), clients: 0 })
    } else {
      this.timely.push({
        lane,
        serial: head.serial,
        rank: this.scheduler.rank(head, outlet.transit),
        clients: head.cause!.clients
      })
    }
  }

  private isDemoted(push: Push, outlet: ConnectionQueue, nowMs: number): boolean {
    return push.cause === undefined || (this.scheduler.demotesTardy && isTardy(push, outlet, nowMs))
  }

  private send(lane: WatchQueue, nowMs: number): void {
    const { outlet } = lane
    const push = lane.head!
    const { event, cause, base } = push
    if (cause !== undefined) {
      this.counts[isTardy(push, outlet, nowMs) ? 'late' : 'onTime']++
      if (event.kind === 'update' && base !== undefined)
        event.patches = this.precedence.patchesFor(cause, base, event.json.length)
      if (event.patches !== undefined) this.counts.patched++
    }
    lane.sent(push)
    this.guard(outlet.sink, () => outlet.sink.send(event))
  }

  /** A fault in one sink must not stop the sending to all. */
  private guard(sink: Sink, action: () => void): void {
    try {
      action()
    } catch (error) {
      this.context.log.error({ error: (error as Error).stack }, 'a subscriber could not be written to')
      sink.close('the peer failed to write an event')
    }
  }
}

function isTardy({ bytes, deadlineMs }: Push, { transit }: ConnectionQueue, nowMs: number): boolean {
  return nowMs + transit.msFor(bytes) > deadlineMs
}

function precedes(a: Turn, b: Turn): boolean {
  return (a.rank - b.rank || b.clients - a.clients || a.serial - b.serial) < 0
}
