import type { LimitCounter } from '../model/bounds.js'
import { DiscoError } from '../model/errors.js'

export const DEFAULT_MAX_CONCURRENT_QUERIES = 8
export const DEFAULT_TIMEOUT_MS = 30_000
export const MAX_WAITING_QUERIES = 1024

/** Lets a fixed number of queries at a remote back end at once. The others wait in order, in bounded number and time. */
export class QueryGate {
  private running = 0
  private readonly waiting = new Set<(refusal?: Error) => void>()
  private closed = false

  /** `name` says what is behind the gate, in messages. */
  constructor (
    private readonly name: string,
    private readonly maxRunning: number,
    private readonly maxWaitMs: number,
    private readonly limits: LimitCounter
  ) {}

  async run<Result> (signal: AbortSignal | undefined, work: () => Promise<Result>): Promise<Result> {
    signal?.throwIfAborted()
    if (this.closed) throw this.closedError()
    if (this.running < this.maxRunning) this.running++
    else await this.turn(signal)
    try {
      return await work()
    } finally {
      // The place goes straight to the next in line, so that a newcomer cannot take it in between.
      const [next] = this.waiting
      if (next === undefined) this.running--
      else next()
    }
  }

  /** Fails all that wait, so that they need not each find out in turn that the back end is down. */
  turnAway (reason: Error): void {
    for (const settle of this.waiting) settle(reason)
  }

  close (): void {
    this.closed = true
    this.turnAway(this.closedError())
  }

  private closedError (): DiscoError {
    return new DiscoError('unavailable', `the connection to ${this.name} is closed`)
  }

  private turn (signal: AbortSignal | undefined): Promise<void> {
    this.limits.reached('backend.maxConcurrentQueries')
    if (this.waiting.size >= MAX_WAITING_QUERIES) {
      this.limits.reached('backend.waitingQueries')
      throw new DiscoError('unavailable', `${this.name} is busy: ${MAX_WAITING_QUERIES} queries are waiting already`)
    }
    return new Promise((resolve, reject) => {
      const settle = (refusal?: Error): void => {
        this.waiting.delete(settle)
        clearTimeout(timer)
        signal?.removeEventListener('abort', onAbort)
        if (refusal === undefined) resolve()
        else reject(refusal)
      }
      const onAbort = (): void => settle(signal?.reason as Error)
      const onTimeout = (): void => {
        this.limits.reached('backend.timeoutMs')
        settle(new DiscoError('unavailable', `${this.name} is busy: no turn came within ${this.maxWaitMs} ms`))
      }
      const timer = setTimeout(onTimeout, this.maxWaitMs)
      signal?.addEventListener('abort', onAbort)
      this.waiting.add(settle)
    })
  }
}
