import type { Log } from '../runtime/log.js'

/** Runs one task at a time in the background. A failure is only logged, since a later heartbeat starts it again. */
export class BackgroundTask {
  isRunning = false

  constructor(
    private readonly name: string,
    private readonly log: Log
  ) {}

  start(task: () => Promise<unknown>): void {
    if (this.isRunning) return
    this.isRunning = true
    void task()
      .catch((error: unknown) => this.log.debug({ error: String(error) }, `${this.name} failed`))
      .finally(() => {
        this.isRunning = false
      })
  }
}
