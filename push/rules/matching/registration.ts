import type { FeatureChange } from '../../../model/change/change.js'
import type { Coverage } from '../../../model/change/feed.js'
import { filterInTurns } from '../../../model/filter/deferral.js'
import type { Clock } from '../../../runtime/clock.js'
import { Job } from '../../../runtime/job.js'
import type { LimitCounter } from '../../../runtime/limit-counter.js'
import type { Log } from '../../../runtime/log.js'
import { bytesOfChange } from '../../feed/recent-changes.js'
import type { WatchLimits } from '../limits.js'
import type { Rule } from '../rule.js'
import type { MatchedChange } from './matched-change.js'

export interface RuleObserver {
  /** The feature matched the rule before the change, matches it afterwards, or both. */
  matched: (change: MatchedChange, wasMember: boolean, isMember: boolean) => void
  /** Some of the collection's changes were missed. */
  reset: () => void
}

/** A change, and whether the feature matched a rule before and after it. */
export interface TestedChange {
  change: FeatureChange
  wasMember: boolean
  isMember: boolean
}

export interface MatchingContext {
  clock: Clock
  log: Log
  limits: Pick<WatchLimits, 'heldBytes'>
  limitCounter: LimitCounter<keyof WatchLimits>
}

/**
 * A rule's entry in the matcher. It tests changes at once where it can. Those for which there is no time wait here, in
 * order, and are tested in turns. So a costly rule delays its own events, and neither other rules' nor any request.
 */
export class Registration {
  /** The number of the last change that it was offered, since the index may visit a rule twice. */
  lastOffered = 0
  private untested?: UntestedChanges

  /** `coverage` keeps the feed delivering the changes in the rule's region. */
  constructor(
    readonly rule: Rule,
    public observer: RuleObserver,
    readonly coverage: Coverage,
    private readonly context: MatchingContext
  ) {}

  /** Set while the observer is behind the feed. It may be set again by the time that a caller sees it resolve. */
  get testing(): Promise<void> | undefined {
    return this.untested?.done
  }

  offer(matched: MatchedChange, hasTime: boolean): void {
    if (!hasTime || this.untested !== undefined) return this.putOff(matched)
    const { before, after } = matched.change
    let wasMember: boolean, isMember: boolean
    try {
      wasMember = before !== null && this.rule.matches(before)
      isMember = after !== null && this.rule.matches(after)
    } catch {
      // Usually a `Deferral`. Any other error comes again in the second test, which reports it.
      return this.putOff(matched)
    }
    if (wasMember || isMember) this.observer.matched(matched, wasMember, isMember)
  }

  reset(): void {
    this.dropUntested()
    this.observer.reset()
  }

  dropUntested(): void {
    this.untested?.controller.abort()
    this.untested = undefined
  }

  private putOff(matched: MatchedChange): void {
    if (this.untested === undefined) {
      const untested: UntestedChanges = { changes: [], bytes: 0, controller: new AbortController() }
      untested.done = this.testInTurns((this.untested = untested))
    }
    this.untested.changes.push(matched)
    if ((this.untested.bytes += bytesOfChange(matched.change)) <= this.context.limits.heldBytes) return
    if (this.untested.changes.length === 1) return
    this.context.limitCounter.reached('heldBytes')
    this.reset()
  }

  private async testInTurns(untested: UntestedChanges): Promise<void> {
    const { signal } = untested.controller
    const job = new Job(this.context.clock, { signal })
    try {
      await job.pause()
      while (untested.changes.length > 0) {
        for (const matched of untested.changes.splice(0)) {
          const { wasMember, isMember } = await testChange(this.rule, matched.change, job)
          signal.throwIfAborted()
          untested.bytes -= bytesOfChange(matched.change)
          if (wasMember || isMember) this.observer.matched(matched, wasMember, isMember)
        }
      }
      if (!signal.aborted) this.untested = undefined
    } catch (error) {
      if (signal.aborted) return
      this.context.log.error({ error: (error as Error).stack }, 'a change could not be tested against a rule')
      this.reset()
    }
  }
}

interface UntestedChanges {
  changes: MatchedChange[]
  bytes: number
  controller: AbortController
  done?: Promise<void>
}

export async function testChange(rule: Rule, change: FeatureChange, job: Job): Promise<TestedChange> {
  const { before, after } = change
  const states = [before, after].filter(record => record !== null)
  const members = await filterInTurns(states, rule.matches, job)
  return { change, wasMember: members.includes(before!), isMember: members.includes(after!) }
}
