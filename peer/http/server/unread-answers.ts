import type { ServerResponse } from 'node:http'
import { type Counters, HTTP_LIMITS } from './limits.js'

/** An answer this small is always sent, so that slow readers cannot block /status or /metrics. */
const SMALL_BYTES = 32 * 1024

/** Limits the memory held by answers that wait for their clients to read them. */
export class UnreadAnswers {
  /** Oldest first. */
  private readonly waiting = new Map<ServerResponse, { bytes: number; sinceMs: number }>()

  constructor(private readonly counters: Counters) {}

  /** Whether an answer of this size may be sent. The slowest readers are disconnected to make room for it. */
  admits(bytes: number): boolean {
    const { counters } = this
    if (counters.unsentBytes <= HTTP_LIMITS.unsentBytes || bytes <= SMALL_BYTES) return true
    counters.limits.reached('unsentBytes')
    for (const [response, { sinceMs }] of this.waiting) {
      if (performance.now() - sinceMs < HTTP_LIMITS.slowReaderMs) break
      this.drop(response, 'slowReaderMs')
      if (counters.unsentBytes <= HTTP_LIMITS.unsentBytes) return true
    }
    return false
  }

  /** Counts an answer that is still being made. */
  async holding<Result>(bytes: number, making: Promise<Result>): Promise<Result> {
    this.counters.unsentBytes += bytes
    try {
      return await making
    } finally {
      this.counters.unsentBytes -= bytes
    }
  }

  add(response: ServerResponse, bytes: number): void {
    this.waiting.set(response, { bytes, sinceMs: performance.now() })
    this.counters.unsentBytes += bytes
    response.once('close', () => this.release(response))
    // Half the limit, because Node restarts the timeout once if anything was written during it, and the start of the
    // answer always is.
    response.setTimeout(HTTP_LIMITS.stalledReaderMs / 2, () => this.drop(response, 'stalledReaderMs'))
  }

  private drop(response: ServerResponse, limit: 'slowReaderMs' | 'stalledReaderMs'): void {
    this.counters.limits.reached(limit)
    this.release(response)
    response.destroy()
  }

  private release(response: ServerResponse): void {
    this.counters.unsentBytes -= this.waiting.get(response)?.bytes ?? 0
    this.waiting.delete(response)
  }
}
