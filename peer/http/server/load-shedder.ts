import { type Counters, HTTP_LIMITS } from './limits.js'

/** How long requests may keep the thread before heartbeats, changes and new connections get their turn. */
const SLICE_MS = 10
/**
 * How long waiting requests give way to new connections. Were the two to share evenly, the queue would stay in the
 * kernel.
 */
const ACCEPT_MS = 100
/** So many requests are started together. */
const BATCH_REQUESTS = 32
/**
 * The last requests in the queue are never shed, so neither are those of as many clients that each wait for their
 * answer.
 */
const SAFE_REQUESTS = 256
/**
 * Overload is when requests still keep joining a queue that has been longer than that for this long. A burst is worked
 * off, however slowly.
 */
const BURST_MS = 2000
/** Under overload, a request that has waited longer is shed. */
const MAX_WAIT_MS = 250
/** Overload ends when the queue is empty and nothing was shed for this long. */
const CALM_MS = 1000

/** What the queue needs of the event loop. */
export interface Loop {
  now: () => number
  /** Runs the action after the loop's next look at its sockets. */
  nextTurn: (action: () => void) => void
}

export interface Requests<Request> {
  start: (request: Request, arrivedMs: number) => void
  shed: (request: Request) => void
}

const NODE_LOOP: Loop = { now: () => performance.now(), nextTurn: action => setImmediate(action) }

/**
 * Shares the thread between requests and all else, and sheds those it cannot keep up with.
 *
 * Requests are only read as they come, and wait here for the end of the turn. Were each answered before the next is
 * read, the queue would be in the kernel's buffers, where it cannot be counted. Node accepts one connection a turn, so
 * it goes on turning while connections arrive.
 *
 * A batch goes through each step together: all are parsed and looked up, and then all are sent. A step's code then
 * stays in the processor's cache, which nearly doubles the rate of small hits.
 */
export class LoadShedder<Request> {
  private readonly queue: Array<{ request: Request; arrivedMs: number }> = []
  private head = 0
  private isTimed = false
  private timedFromMs = -Infinity
  private hasAccepted = false
  private crowdedSinceMs = Infinity
  /** Requests that joined a crowded queue later than a burst would have. */
  private lateArrivals = 0
  private shedAtMs = -Infinity

  constructor(
    private readonly requests: Requests<Request>,
    private readonly counters: Counters,
    private readonly loop = NODE_LOOP
  ) {}

  noteConnection(): void {
    this.hasAccepted = true
    if (!this.isTimed) this.time(this.loop.now())
  }

  take(request: Request): void {
    const { counters } = this
    const nowMs = this.loop.now()
    if (!this.isTimed) this.time(nowMs)
    if (counters.waitingRequests >= HTTP_LIMITS.waitingRequests) {
      counters.reach('waitingRequests')
      return this.requests.shed(request)
    }
    this.queue.push({ request, arrivedMs: nowMs })
    if (++counters.waitingRequests <= SAFE_REQUESTS) return
    this.crowdedSinceMs = Math.min(this.crowdedSinceMs, nowMs)
    if (nowMs - this.crowdedSinceMs > BURST_MS) this.lateArrivals++
  }

  private time(nowMs: number): void {
    if (nowMs - this.shedAtMs > CALM_MS && this.counters.waitingRequests === 0) {
      this.crowdedSinceMs = Infinity
      this.lateArrivals = 0
    }
    this.isTimed = true
    this.timedFromMs = nowMs
    this.loop.nextTurn(this.endTurn)
  }

  private readonly endTurn = (): void => {
    const { hasAccepted, counters, loop } = this
    this.hasAccepted = false
    if (counters.waitingRequests === 0) this.isTimed = false
    else if (hasAccepted && loop.now() - this.timedFromMs < ACCEPT_MS) loop.nextTurn(this.endTurn)
    else void this.serveSlice()
  }

  private async serveSlice(): Promise<void> {
    const { counters, loop, queue } = this
    let servedMs = 0
    for (let started = 0; counters.waitingRequests > 0 && servedMs < SLICE_MS;) {
      const nowMs = loop.now()
      const { request, arrivedMs } = queue[this.head++]
      if (
        counters.waitingRequests-- > SAFE_REQUESTS &&
        nowMs - arrivedMs > MAX_WAIT_MS &&
        this.lateArrivals > SAFE_REQUESTS
      ) {
        this.shedAtMs = nowMs
        counters.reach('overload')
        this.requests.shed(request)
      } else {
        this.requests.start(request, arrivedMs)
        if (++started % BATCH_REQUESTS === 0) await microtasksDone()
        servedMs += loop.now() - nowMs
      }
    }
    queue.splice(0, this.head)
    this.head = 0
    this.isTimed = false
    if (counters.waitingRequests > 0) this.time(loop.now())
  }
}

/** An answer is made in a chain of microtasks. A tick that is asked for from within one comes after them all. */
async function microtasksDone(): Promise<void> {
  await Promise.resolve()
  await new Promise(resolve => process.nextTick(resolve))
}
