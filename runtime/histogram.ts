/** The upper bounds of the buckets. One more bucket takes the rest. */
const BOUNDS_MS = [0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000]

export interface Durations {
  boundsMs: readonly number[]
  /** The count in each bucket, not cumulative. The last is for durations above every bound. */
  counts: number[]
  sumMs: number
}

export class Histogram {
  private readonly counts = new Float64Array(BOUNDS_MS.length + 1)
  private sumMs = 0

  add(durationMs: number): void {
    let bucket = 0
    while (bucket < BOUNDS_MS.length && durationMs > BOUNDS_MS[bucket]) bucket++
    this.counts[bucket]++
    this.sumMs += durationMs
  }

  get durations(): Durations {
    return { boundsMs: BOUNDS_MS, counts: [...this.counts], sumMs: this.sumMs }
  }
}
