/** The time and timers. They are passed in, so that the simulator can supply its own and a seed replays a run. */
export interface Clock {
  /** Milliseconds since 1970. Never runs backwards. */
  now: () => number
  /** Runs `action` once after the delay. Returns a function that cancels it. */
  after: (delayMs: number, action: () => void) => () => void
  /** Runs `action` on the event loop's next turn, without a timer's minimum delay. Where it is missing, use `after`. */
  nextTurn?: (action: () => void) => void
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise(resolve => clock.after(delayMs, resolve))
}

export function onNextTurn(clock: Clock, action: () => void): void {
  if (clock.nextTurn === undefined) clock.after(0, action)
  else clock.nextTurn(action)
}
