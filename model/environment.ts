/** What the layers take from their surroundings, so that the simulator can supply its own. */

export interface Clock {
  /** Milliseconds since 1970. Never runs backwards. */
  now: () => number
  /** Runs `action` once after the delay. Returns a function that cancels it. */
  after: (delayMs: number, action: () => void) => () => void
}

/** Uniform in [0, 1). */
export type Random = () => number

export type Log = Record<'debug' | 'info' | 'warn' | 'error', (fields: object, message: string) => void>

export const silentLog: Log = { debug () {}, info () {}, warn () {}, error () {} }

export function sleep (clock: Clock, delayMs: number): Promise<void> {
  return new Promise(resolve => clock.after(delayMs, resolve))
}

/** Rejects with `failure()` if the work takes longer. The work itself goes on. */
export function withinTime<Result> (work: Promise<Result>, clock: Clock, limitMs: number, failure: () => Error): Promise<Result> {
  if (limitMs === Infinity) return work
  return new Promise((resolve, reject) => {
    const cancel = clock.after(Math.max(0, limitMs), () => reject(failure()))
    work.finally(cancel).then(resolve, reject)
  })
}

/** Mulberry32. */
export function seededRandom (seed: number): Random {
  let state = seed | 0
  return () => {
    state = state + 0x6d2b79f5 | 0
    let mixed = Math.imul(state ^ state >>> 15, state | 1)
    mixed ^= mixed + Math.imul(mixed ^ mixed >>> 7, mixed | 61)
    return ((mixed ^ mixed >>> 14) >>> 0) / 2 ** 32
  }
}
