/** A write smaller than this measures the link's latency. A larger one measures its rate. */
const SMALL_BYTES = 8 * 1024
const NEW_SAMPLE_WEIGHT = 1 / 4

/** How long bytes take to reach one subscriber, as moving averages of what was measured. */
export class TransitEstimator {
  private latency?: number
  private msPerByte?: number

  get latencyMs(): number {
    return this.latency ?? 0
  }

  msFor(bytes: number): number {
    return this.latencyMs + bytes * (this.msPerByte ?? 0)
  }

  /** Records that `bytes` took `elapsedMs` from being written to arriving. */
  measured(bytes: number, elapsedMs: number): void {
    if (bytes < SMALL_BYTES)
      this.latency = movingAverage(this.latency, Math.max(0, elapsedMs - bytes * (this.msPerByte ?? 0)))
    else this.msPerByte = movingAverage(this.msPerByte, Math.max(0, elapsedMs - this.latencyMs) / bytes)
  }
}

function movingAverage(average: number | undefined, sample: number): number {
  return average === undefined ? sample : average + (sample - average) * NEW_SAMPLE_WEIGHT
}
