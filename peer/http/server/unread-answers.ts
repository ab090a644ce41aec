import type { ServerResponse } from 'node:http'
import { type Counters, HTTP_LIMITS } from './limits.js'

/** An answer this small is always sent, so that slow readers hide neither /status nor /metrics. */
const SMALL_BYTES = 32 * 1024

/** Bounds the answers that wait for their clients to read them. */
export class UnreadAnswers {
  /** Oldest first. */
  private readonly waiting = new Map<ServerResponse, { bytes: number; sinceMs: number }>()

  constructor(private readonly counters: Counters) {}

  /** Whether an answer of this size may be sent. Room is made for it at the cost of the slowest readers. */
  admits(bytes: number): boolean {
    const { counters } = this
    if (counters.unsentBytes <= HTTP_LIMITS.unsentBytes || bytes <= SMALL_BYTES) return true
    counters.reach('unsentBytes')
    for (const [response, { sinceMs }] of this.waiting) {
      if (performance.now() - sinceMs < HTTP_LIMITS.slowReaderMs) break
      this.drop(response, 'slowReaderMs')
      if (counters.unsentBytes <= HTTP_LIMITS.unsentBytes) return true
    }
    return false
  }

  add(response: ServerResponse, bytes: number): void {
    this.waiting.set(response, { bytes, sinceMs: performance.now() })
    this.counters.unsentBytes += bytes
    response.once('close', () => this.release(response))
    // Node lets the time pass once more if anything was written during it, as the start of the answer always is.
    response.setTimeout(HTTP_LIMITS.stalledReaderMs / 2, () => this.drop(response, 'stalledReaderMs'))
  }

  private drop(response: ServerResponse, limit: 'slowReaderMs' | 'stalledReaderMs'): void {
    this.counters.reach(limit)
    this.release(response)
    response.destroy()
  }

  private release(response: ServerResponse): void {
    this.counters.unsentBytes -= this.waiting.get(response)?.bytes ?? 0
    this.waiting.delete(response)
  }
}
