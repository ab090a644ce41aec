import { and, instanceOf, intersectsBox } from '../../model/filter/expression.js'
import type { Answer } from '../../model/query/source.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import type { Joined } from '../engine/cluster.js'
import type { Question } from './questions.js'

/** How a query ended: with either an answer or a failure. */
export interface Outcome {
  question: Question
  entry: Joined
  askedAtMs: number
  answer?: Answer
  /** `isUnavailable` is false for a failure that no outage excuses. */
  failure?: { message: string; isUnavailable: boolean }
}

/** Sends queries, and reports each outcome. */
export class Traffic {
  private readonly open = new Set<Outcome>()

  constructor(
    private readonly collection: string,
    private readonly clock: Clock,
    private readonly report: (outcome: Outcome) => void
  ) {}

  /** Whether a query is still open at a live peer. Queries at peers that are gone are failed on the way. */
  get isWaiting(): boolean {
    for (const outcome of this.open) {
      if (outcome.entry.state !== 'gone') return true
      this.finish(outcome, { failure: { message: 'the peer is gone', isUnavailable: true } })
    }
    return false
  }

  async ask(entry: Joined, question: Question): Promise<void> {
    const { box, type, limit, freshness } = question
    const outcome: Outcome = { question, entry, askedAtMs: this.clock.now() }
    const filter = and([intersectsBox(box), instanceOf(type === null ? 'all' : [type])])
    this.open.add(outcome)
    this.finish(
      outcome,
      await entry.node.query({ collection: this.collection, filter, limit, freshness }).then(
        answer => ({ answer }),
        (error: unknown) => ({
          failure: {
            message: messageOf(error),
            isUnavailable: error instanceof DiscoError && error.kind === 'unavailable'
          }
        })
      )
    )
  }

  /** Fails the queries that are still open. */
  giveUp(): void {
    for (const outcome of this.open)
      this.finish(outcome, { failure: { message: 'no answer ever came', isUnavailable: false } })
  }

  private finish(outcome: Outcome, end: Pick<Outcome, 'answer' | 'failure'>): void {
    if (this.open.delete(outcome)) this.report({ ...outcome, ...end })
  }
}
