/** A sending of less than this tells the link's latency; a larger one tells its rate. */
const SMALL_BYTES = 8 * 1024
const NEW_SAMPLE_WEIGHT = 1 / 4

/** How long bytes take to reach one subscriber, as moving averages of what was measured. */
export class Transit {
  private latency?: number
  private msPerByte?: number

  get latencyMs(): number {
    return this.latency ?? 0
  }

  msFor(bytes: number): number {
    return this.latencyMs + bytes * (this.msPerByte ?? 0)
  }

  /** So many bytes took this long from being written to arriving. */
  measured(bytes: number, elapsedMs: number): void {
    if (bytes < SMALL_BYTES) this.latency = blend(this.latency, Math.max(0, elapsedMs - bytes * (this.msPerByte ?? 0)))
    else this.msPerByte = blend(this.msPerByte, Math.max(0, elapsedMs - this.latencyMs) / bytes)
  }
}

function blend(average: number | undefined, sample: number): number {
  return average === undefined ? sample : average + (sample - average) * NEW_SAMPLE_WEIGHT
}
