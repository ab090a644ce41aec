/** Lets a fixed number of jobs run at once. The others wait in order. */
export class Semaphore {
  private running = 0
  private next: Array<() => void> = []
  private later: Array<() => void> = []

  constructor(
    private readonly maxRunning: number,
    private readonly onWait?: () => void
  ) {}

  async run<Result>(job: () => Promise<Result>): Promise<Result> {
    if (this.running < this.maxRunning) {
      this.running++
    } else {
      this.onWait?.()
      await new Promise<void>(resolve => this.later.push(resolve))
    }
    try {
      return await job()
    } finally {
      if (this.next.length === 0) [this.next, this.later] = [this.later.reverse(), []]
      const wake = this.next.pop()
      if (wake === undefined) this.running--
      else wake()
    }
  }
}
