import type { Clock } from '../model/environment.js'

let offsetMs = performance.timeOrigin

export const systemClock: Clock = {
  /** The monotonic clock stands still while a laptop sleeps. Following the wall clock's leaps forward keeps ages true. */
  now () {
    const wallMs = Date.now()
    const elapsedMs = performance.now()
    offsetMs = Math.max(offsetMs, wallMs - elapsedMs)
    return offsetMs + elapsedMs
  },
  after (delayMs, action) {
    const timer = setTimeout(action, delayMs)
    return () => clearTimeout(timer)
  }
}
