import { DiscoError } from '../../runtime/errors.js'

/** Counts the queries that wait for one fill. */
export class FillWaiters {
  private waiters = 0
  private readonly controller = new AbortController()

  /** Aborts when the last of them gives up. */
  get ended(): AbortSignal {
    return this.controller.signal
  }

  /**
   * One more query waits for each, until `givenUp` aborts. The signal must not outlive the query: its listener stays.
   */
  static join(demands: ReadonlySet<FillWaiters>, givenUp: AbortSignal | undefined): void {
    const leave = (): void => {
      for (const demand of demands)
        if (--demand.waiters === 0)
          demand.controller.abort(new DiscoError('late', 'Nobody waits for these cells any more.'))
    }
    for (const demand of demands) demand.waiters++
    if (givenUp?.aborted === true) leave()
    else givenUp?.addEventListener('abort', leave)
  }
}
