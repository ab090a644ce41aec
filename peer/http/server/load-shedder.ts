import type { Clock } from '../../../runtime/clock.js'
import { TimeSlices } from '../../../runtime/time-slices.js'
import { type Counters, HTTP_LIMITS } from './limits.js'

/**
 * How long queued requests give way to new connections. If the two shared the time evenly, the backlog would stay in
 * the kernel's accept queue.
 */
const ACCEPT_MS = 100
/** How many requests are started together. */
const BATCH_REQUESTS = 32
/**
 * A queue no longer than this is never shed from. So this many clients that each wait for an answer before they ask
 * again are always served.
 */
const SAFE_REQUESTS = 256
/**
 * The peer is overloaded if requests keep joining a queue that grew past `SAFE_REQUESTS` more than this long ago. A
 * shorter burst is served in full, however long that takes.
 */
const BURST_MS = 2000
/** Under overload, a request that has waited longer is shed. */
const MAX_WAIT_MS = 250
/** Overload ends when the queue is empty and nothing was shed for this long. */
const CALM_MS = 1000

export interface RequestHandlers<Request> {
  start: (request: Request, arrivedMs: number) => void
  shed: (request: Request) => void
}

/**
 * Queues requests, starts them in batches, and sheds those that the peer cannot keep up with.
 *
 * Requests are read as they arrive, and wait here until the end of the event loop's turn. If each were answered before
 * the next was read, the backlog would be in the kernel's buffers, where it cannot be measured. Node accepts only one
 * connection a turn, so the queue waits for further turns while connections are arriving.
 *
 * A batch goes through each step together: all are parsed and looked up, and then all are sent. A step's code then
 * stays in the processor's cache, which nearly doubles the rate of small hits.
 */
export class LoadShedder<Request> {
  private readonly queue: Array<{ request: Request; arrivedMs: number }> = []
  private readonly slices: TimeSlices
  private head = 0
  private isScheduled = false
  private scheduledAtMs = -Infinity
  private hasAccepted = false
  private crowdedSinceMs = Infinity
  /** Requests that joined a crowded queue more than `BURST_MS` after it became crowded. */
  private lateArrivals = 0
  private shedAtMs = -Infinity

  constructor(
    private readonly handlers: RequestHandlers<Request>,
    private readonly counters: Counters,
    private readonly clock: Clock
  ) {
    this.slices = new TimeSlices(clock)
  }

  noteConnection(): void {
    this.hasAccepted = true
    if (!this.isScheduled) this.schedule(this.clock.now())
  }

  take(request: Request): void {
    const { counters } = this
    const nowMs = this.clock.now()
    if (!this.isScheduled) this.schedule(nowMs)
    if (counters.waitingRequests >= HTTP_LIMITS.waitingRequests) {
      counters.limits.reached('waitingRequests')
      return this.handlers.shed(request)
    }
    this.queue.push({ request, arrivedMs: nowMs })
    if (++counters.waitingRequests <= SAFE_REQUESTS) return
    this.crowdedSinceMs = Math.min(this.crowdedSinceMs, nowMs)
    if (nowMs - this.crowdedSinceMs > BURST_MS) this.lateArrivals++
  }

  private schedule(nowMs: number): void {
    if (nowMs - this.shedAtMs > CALM_MS && this.counters.waitingRequests === 0) {
      this.crowdedSinceMs = Infinity
      this.lateArrivals = 0
    }
    this.isScheduled = true
    this.scheduledAtMs = nowMs
    this.waitForTurn()
  }

  private waitForTurn(): void {
    if (this.clock.nextTurn === undefined) this.clock.after(0, this.endTurn)
    else this.clock.nextTurn(this.endTurn)
  }

  private readonly endTurn = (): void => {
    const { hasAccepted } = this
    this.hasAccepted = false
    if (this.counters.waitingRequests === 0) this.isScheduled = false
    else if (hasAccepted && this.clock.now() - this.scheduledAtMs < ACCEPT_MS) this.waitForTurn()
    else void this.serveSlice()
  }

  /**
   * Overdue requests are shed before the time slice is consulted. Shedding a backlog therefore neither uses up the
   * slice nor waits for the next one.
   */
  private async serveSlice(): Promise<void> {
    const { counters, handlers, queue } = this
    for (let started = 0; counters.waitingRequests > 0;) {
      const { request, arrivedMs } = queue[this.head]
      const isOverdue = this.isOverloaded && this.clock.now() - arrivedMs > MAX_WAIT_MS
      if (!isOverdue && this.slices.isOver) break
      this.head++
      counters.waitingRequests--
      if (isOverdue) {
        this.shedAtMs = this.clock.now()
        counters.limits.reached('overload')
        handlers.shed(request)
      } else {
        handlers.start(request, arrivedMs)
        if (++started % BATCH_REQUESTS === 0) await microtasksDone()
      }
    }
    queue.splice(0, this.head)
    this.head = 0
    this.isScheduled = false
    if (counters.waitingRequests > 0) this.schedule(this.clock.now())
  }

  private get isOverloaded(): boolean {
    return this.counters.waitingRequests > SAFE_REQUESTS && this.lateArrivals > SAFE_REQUESTS
  }
}

/**
 * Resolves once the batch has run as far as it can. An answer is made in a chain of microtasks, and a `nextTick` that
 * is requested from a microtask runs after all of them.
 */
async function microtasksDone(): Promise<void> {
  await Promise.resolve()
  await new Promise(resolve => process.nextTick(resolve))
}
