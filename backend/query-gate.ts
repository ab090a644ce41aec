import type { Query } from '../model/query/source.js'
import { DiscoError } from '../runtime/errors.js'
import type { LimitCounter } from '../runtime/limit-counter.js'

export const DEFAULT_MAX_CONCURRENT_QUERIES = 8
export const DEFAULT_TIMEOUT_MS = 30_000
export const MAX_WAITING_QUERIES = 1024

/** A query is shed only if this many would run before it, so that a few clients of a slow back end are never shed. */
const SHED_BEHIND_QUERIES = 64
/**
 * It must also face a longer wait than this, in a queue that has not been empty for as long. So a burst is not shed.
 */
const SHED_WAIT_MS = 1000
/** The weight of the latest query in the moving average of run times. */
const SMOOTHING = 0.1

/** What decides a query's place in the queue. */
export type QueryPriority = Pick<Query, 'deadlineMs' | 'unwanted'>

interface Waiter {
  dueMs: number
  settle: (refusal?: Error) => void
}

/**
 * Limits how many queries run at a remote back end at once. The others wait, the earliest deadline first, in a queue
 * whose length and waiting time are limited.
 */
export class QueryGate {
  private running = 0
  /** In the order in which they will run. */
  private readonly waiting: Waiter[] = []
  private waitingSinceMs = 0
  private meanRunMs?: number
  private closed = false

  /** `name` names the back end in error messages. */
  constructor(
    private readonly name: string,
    private readonly maxRunning: number,
    private readonly maxWaitMs: number,
    private readonly limits: LimitCounter,
    private readonly now: () => number = Date.now
  ) {}

  async run<Result>(
    signal: AbortSignal | undefined,
    work: () => Promise<Result>,
    priority: QueryPriority = {}
  ): Promise<Result> {
    signal?.throwIfAborted()
    priority.unwanted?.throwIfAborted()
    if (this.closed) throw this.closedError()
    if (this.running < this.maxRunning) this.running++
    else
      await this.waitForSlot(
        [signal, priority.unwanted].filter(each => each !== undefined),
        priority.deadlineMs
      )
    const startedMs = this.now()
    try {
      return await work()
    } finally {
      const runMs = this.now() - startedMs
      this.meanRunMs = SMOOTHING * runMs + (1 - SMOOTHING) * (this.meanRunMs ?? runMs)
      // The slot goes straight to the next waiter, so that a new query cannot take it in between.
      if (this.waiting.length === 0) this.running--
      else this.waiting[0].settle()
    }
  }

  /** Fails all that wait, so that they need not each find out in turn that the back end is down. */
  rejectWaiting(reason: Error): void {
    for (const { settle } of [...this.waiting]) settle(reason)
  }

  close(): void {
    this.closed = true
    this.rejectWaiting(this.closedError())
  }

  private closedError(): DiscoError {
    return new DiscoError('unavailable', `the connection to ${this.name} is closed`)
  }

  private waitForSlot(signals: readonly AbortSignal[], deadlineMs = Infinity): Promise<void> {
    const { waiting } = this
    const nowMs = this.now()
    // A query without a deadline is due when its wait would time out, so later ones cannot overtake it for ever.
    const dueMs = Math.min(deadlineMs, nowMs + this.maxWaitMs)
    const place = waiting.findLastIndex(waiter => waiter.dueMs <= dueMs) + 1
    if (waiting.length === 0) this.waitingSinceMs = nowMs
    this.limits.reached('backend.maxConcurrentQueries')
    this.checkRoom(place, nowMs)
    return new Promise((resolve, reject) => {
      const settle = (refusal?: Error): void => {
        waiting.splice(waiting.indexOf(waiter), 1)
        clearTimeout(timer)
        for (const signal of signals) signal.removeEventListener('abort', onAbort)
        if (refusal === undefined) resolve()
        else reject(refusal)
      }
      const onAbort = (): void => settle(signals.find(({ aborted }) => aborted)!.reason as Error)
      const onTimeout = (): void => {
        this.limits.reached('backend.timeoutMs')
        settle(new DiscoError('unavailable', `${this.name} is busy: no turn came within ${this.maxWaitMs} ms`))
      }
      const timer = setTimeout(onTimeout, this.maxWaitMs)
      const waiter = { dueMs, settle }
      for (const signal of signals) signal.addEventListener('abort', onAbort)
      waiting.splice(place, 0, waiter)
    })
  }

  private checkRoom(place: number, nowMs: number): void {
    const { length } = this.waiting
    const expectedWaitMs = (place * (this.meanRunMs ?? Infinity)) / this.maxRunning
    const isOverloaded =
      place >= SHED_BEHIND_QUERIES && expectedWaitMs > SHED_WAIT_MS && nowMs - this.waitingSinceMs > SHED_WAIT_MS
    if (!isOverloaded && length < MAX_WAITING_QUERIES) return
    this.limits.reached(isOverloaded ? 'backend.overload' : 'backend.waitingQueries')
    throw new DiscoError('unavailable', `${this.name} is busy: ${length} queries are waiting already`)
  }
}
