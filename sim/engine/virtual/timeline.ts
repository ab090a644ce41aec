import type { Clock } from '../../../runtime/clock.js'
import { Heap } from '../../../runtime/heap.js'

const EPOCH_MS = Date.UTC(2030, 0, 1)
/** The process sees signals and writes its output between batches. */
const EVENTS_PER_BATCH = 2048

interface Event {
  atMs: number
  order: number
  action: (() => void) | undefined
}

/** Simulated time: events run in order of time, then of scheduling, and every promise settles between two of them. */
export class Timeline implements Clock {
  elapsedMs = 0
  private readonly heap = new Heap<Event>(precedes)
  private scheduled = 0

  now(): number {
    return EPOCH_MS + Math.floor(this.elapsedMs)
  }

  after(delayMs: number, action: () => void): () => void {
    const event = { atMs: this.elapsedMs + (delayMs > 0 ? delayMs : 0), order: this.scheduled++, action } as Event
    this.heap.push(event)
    return () => {
      event.action = undefined
    }
  }

  /** Runs events until `main` settles. Rejects if an event throws, or if `main` waits when no event is left. */
  run(main: () => Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      let isOver = false
      let count = 0
      const settled = Promise.resolve()
      // A tick that is queued from a microtask runs once no microtask is left, at a tenth of setImmediate's cost.
      const queueStep = (): void => {
        process.nextTick(step)
      }
      const step = (): void => {
        if (isOver) return
        try {
          this.next()()
        } catch (error) {
          reject(error instanceof Error ? error : new Error(String(error)))
          return
        }
        if (++count % EVENTS_PER_BATCH === 0) setImmediate(step)
        else void settled.then(queueStep)
      }
      main()
        .finally(() => {
          isOver = true
        })
        .then(resolve, reject)
      setImmediate(step)
    })
  }

  private next(): () => void {
    for (;;) {
      const event = this.heap.pop()
      if (event === undefined) throw new Error('the simulation waits for something, and no event is left')
      const { atMs, action } = event
      if (action === undefined) continue
      this.elapsedMs = atMs
      return action
    }
  }
}

function precedes(a: Event, b: Event): boolean {
  return a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order)
}
