import { setImmediate } from 'node:timers/promises'

const TURN_MS = 4

/** Shares the thread during long work: check `isDue` often, and await `rest` when it is. */
export class Pace {
  private turnEndsMs = performance.now() + TURN_MS

  /** `check` throws to stop the work. It runs at once, and after every rest. */
  constructor(private readonly check: () => void = () => {}) {
    check()
  }

  get isDue(): boolean {
    return performance.now() >= this.turnEndsMs
  }

  async rest(): Promise<void> {
    await setImmediate()
    this.check()
    this.turnEndsMs = performance.now() + TURN_MS
  }
}
