import type { Clock } from '../model/environment.js'

export const systemClock: Clock = {
  now: () => Math.floor(performance.timeOrigin + performance.now()),
  after (delayMs, action) {
    const timer = setTimeout(action, delayMs)
    return () => clearTimeout(timer)
  }
}
