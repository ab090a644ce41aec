/** Lets a fixed number of jobs run at once. The others wait in order. */
export class Semaphore {
  private running = 0
  /** The queue of waiting jobs, as two stacks, since `shift` is slow on a long array. The oldest is last in `front`. */
  private front: Array<() => void> = []
  private back: Array<() => void> = []

  constructor(
    private readonly maxRunning: number,
    private readonly onWait?: () => void
  ) {}

  async run<Result>(job: () => Promise<Result>): Promise<Result> {
    if (this.running < this.maxRunning) {
      this.running++
    } else {
      this.onWait?.()
      await new Promise<void>(resolve => this.back.push(resolve))
    }
    try {
      return await job()
    } finally {
      if (this.front.length === 0) [this.front, this.back] = [this.back.reverse(), []]
      const wake = this.front.pop()
      if (wake === undefined) this.running--
      else wake()
    }
  }
}
