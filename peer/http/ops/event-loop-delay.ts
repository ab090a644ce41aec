import { type IntervalHistogram, monitorEventLoopDelay } from 'node:perf_hooks'

/** How long ready work had to wait for the event loop, over the last one to two minutes. */
export interface EventLoopDelay {
  p50Ms: number
  p99Ms: number
  maxMs: number
}

/** A stall may read up to this much too short. */
const SAMPLE_MS = 10
/** A stall shows for at least this long, so a scrape once a minute sees every one. */
const WINDOW_MS = 60_000
/** A new histogram is blind until its first sample, so the one before it runs on for this long. */
const OVERLAP_MS = 10 * SAMPLE_MS

/** Measures how late a repeating timer fires. It never keeps the process alive. */
export class EventLoopMonitor {
  private current?: IntervalHistogram
  private previous?: IntervalHistogram
  private rotation?: NodeJS.Timeout

  start(): void {
    this.rotate()
    this.rotation = setInterval(() => this.rotate(), WINDOW_MS).unref()
  }

  stop(): void {
    clearInterval(this.rotation)
    this.current?.disable()
    this.previous?.disable()
  }

  get delay(): EventLoopDelay {
    const windows = [this.previous ?? [], this.current ?? []].flat()
    // The quantiles of a window that has just begun would rest on a few samples.
    const fullest = windows.toSorted((a, b) => b.count - a.count).at(0)
    return {
      p50Ms: delayMs(fullest?.percentile(50) ?? 0),
      p99Ms: delayMs(fullest?.percentile(99) ?? 0),
      maxMs: delayMs(Math.max(0, ...windows.map(({ max }) => max)))
    }
  }

  private rotate(): void {
    const ending = (this.previous = this.current)
    this.current = monitorEventLoopDelay({ resolution: SAMPLE_MS })
    this.current.enable()
    if (ending !== undefined) setTimeout(() => ending.disable(), OVERLAP_MS).unref()
  }
}

/** Node records the whole time between two samples, of which `SAMPLE_MS` is no delay. */
function delayMs(intervalNs: number): number {
  return Math.max(0, Math.round(intervalNs / 1e4 - 100 * SAMPLE_MS) / 100)
}
