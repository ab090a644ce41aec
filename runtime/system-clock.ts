import type { Clock } from './clock.js'

/** Node and React Native have it. Browsers do not. */
const { setImmediate } = globalThis as { setImmediate?: (action: () => void) => unknown }

let offsetMs = performance.timeOrigin ?? -Infinity

/** The platform's clock and timers. */
export const systemClock: Clock = {
  /**
   * The monotonic clock stands still while a laptop or phone sleeps, and the wall clock may be set back. This follows
   * the monotonic one, plus every forward leap of the wall clock, so that the age of cached data is never understated.
   */
  now() {
    const wallMs = Date.now()
    const elapsedMs = performance.now()
    offsetMs = Math.max(offsetMs, wallMs - elapsedMs)
    return offsetMs + elapsedMs
  },

  after(delayMs, action) {
    if (delayMs === Infinity) return () => {}
    const timer = setTimeout(action, delayMs)
    return () => clearTimeout(timer)
  },

  nextTurn: setImmediate && (action => void setImmediate(action))
}
