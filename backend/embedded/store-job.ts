import { DiscoError } from '../../runtime/errors.js'
import { Job } from '../../runtime/job.js'
import { systemClock } from '../../runtime/system-clock.js'

/** A job that also ends if its store was closed while other work ran. */
export class StoreJob extends Job {
  constructor(
    private readonly isClosed: () => boolean,
    signal?: AbortSignal
  ) {
    super(systemClock, { signal })
  }

  override check(): void {
    super.check()
    if (this.isClosed()) throw new DiscoError('unavailable', 'the store is closed')
  }
}
