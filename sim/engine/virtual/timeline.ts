import type { Clock } from '../../../runtime/clock.js'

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
  private readonly heap: Event[] = []
  private scheduled = 0

  now(): number {
    return EPOCH_MS + Math.floor(this.elapsedMs)
  }

  after(delayMs: number, action: () => void): () => void {
    const event = { atMs: this.elapsedMs + (delayMs > 0 ? delayMs : 0), order: this.scheduled++, action } as Event
    const { heap } = this
    let place = heap.length
    for (let parent = (place - 1) >> 1; place > 0 && precedes(event, heap[parent]); parent = (place - 1) >> 1) {
      heap[place] = heap[parent]
      place = parent
    }
    heap[place] = event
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
      if (this.heap.length === 0) throw new Error('the simulation waits for something, and no event is left')
      const { atMs, action } = this.pop()
      if (action === undefined) continue
      this.elapsedMs = atMs
      return action
    }
  }

  private pop(): Event {
    const { heap } = this
    const first = heap[0]
    const last = heap.pop() as Event
    if (heap.length === 0) return first
    let place = 0
    for (let child = 1; child < heap.length; child = 2 * place + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1], heap[child])) child++
      if (precedes(last, heap[child])) break
      heap[place] = heap[child]
      place = child
    }
    heap[place] = last
    return first
  }
}

function precedes(a: Event, b: Event): boolean {
  return a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order)
}
