import { type Change, isReset } from '../../../model/change/change.js'
import type { Coverage, Feed } from '../../../model/change/feed.js'
import type { Clock } from '../../../runtime/clock.js'
import type { Rule } from '../rule.js'
import { MatchedChange } from './matched-change.js'
import { RuleIndex } from './rule-index.js'

export interface Observer {
  /** One side of the change matches the rule, or both do. */
  touched: (sighting: MatchedChange, was: boolean, is: boolean) => void
  reset: () => void
}

/** A rule's place in the index, and its claim on the feed. */
export interface Registration {
  readonly rule: Rule
  readonly coverage: Coverage
  observer: Observer
  /** The last change that it was tested against. */
  visit: number
}

/** Hands each of the feed's changes to the rules that it touches. */
export class RuleMatcher {
  private readonly collections = new Map<string, { index: RuleIndex<Registration>; claims: Set<Registration> }>()
  private visit = 0

  constructor(
    private readonly feed: Feed,
    private readonly clock: Clock
  ) {
    feed.listen(changes => this.match(changes))
  }

  claim(rule: Rule, observer: Observer): Registration {
    const { collection } = rule.request
    const claim = { rule, observer, coverage: this.feed.cover(collection, rule.region), visit: this.visit }
    const rules = this.collections.get(collection) ?? {
      index: new RuleIndex<Registration>(),
      claims: new Set<Registration>()
    }
    this.collections.set(collection, rules)
    rules.index.add(claim)
    rules.claims.add(claim)
    return claim
  }

  release(claim: Registration): void {
    const rules = this.collections.get(claim.rule.request.collection)!
    if (!rules.claims.delete(claim)) return
    rules.index.delete(claim)
    claim.coverage.release()
  }

  private match(changes: readonly Change[]): void {
    const seenMs = this.clock.now()
    for (const change of changes) {
      const rules = this.collections.get(change.collection)
      if (rules === undefined) continue
      if (isReset(change)) {
        for (const claim of [...rules.claims]) if (rules.claims.has(claim)) claim.observer.reset()
        continue
      }
      const { before, after } = change
      const sighting = new MatchedChange(change, seenMs)
      const visit = ++this.visit
      rules.index.visit(change, claim => {
        if (claim.visit === visit) return
        claim.visit = visit
        const { matches } = claim.rule
        const was = before !== null && matches(before)
        const is = after !== null && matches(after)
        if (was || is) claim.observer.touched(sighting, was, is)
      })
    }
  }
}
