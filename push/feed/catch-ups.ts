import type { CatchUpTarget } from '../../model/change/feed.js'
import type { Clock } from '../../runtime/clock.js'
import { withinTime } from '../../runtime/deadline.js'
import { DiscoError } from '../../runtime/errors.js'

/** A source that has not answered in this time is taken to be out of reach. */
const CATCH_UP_MS = 10_000

export interface CatchUpRound extends CatchUpTarget {
  done: Promise<void>
  resolve: () => void
  reject: (error: unknown) => void
}

/**
 * Batches the callers of a feed's `catchUp`, so that one poll serves them all. A poll serves only those who called
 * before it began, since it may miss what was committed later.
 */
export class CatchUps {
  private next?: CatchUpRound

  constructor(private readonly clock: Clock) {}

  get areWaiting(): boolean {
    return this.next !== undefined
  }

  add({ sinceMs, position }: CatchUpTarget): Promise<void> {
    if (this.next === undefined) {
      const round = (this.next = { sinceMs, position } as CatchUpRound)
      round.done = new Promise<void>((resolve, reject) => Object.assign(round, { resolve, reject }))
    }
    this.next.sinceMs = Math.max(this.next.sinceMs, sinceMs)
    this.next.position = Math.max(this.next.position, position)
    return withinTime(
      this.next.done,
      this.clock,
      CATCH_UP_MS,
      () => new DiscoError('unavailable', `The source has not answered in ${CATCH_UP_MS} ms.`)
    )
  }

  /** Removes the callers that wait now, for the poll that is about to begin. Later ones start a new round. */
  take(): CatchUpRound | undefined {
    const round = this.next
    this.next = undefined
    return round
  }
}
