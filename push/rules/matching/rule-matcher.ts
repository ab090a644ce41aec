import { type Change, isReset } from '../../../model/change/change.js'
import type { Coverage, Feed } from '../../../model/change/feed.js'
import type { Clock } from '../../../runtime/clock.js'
import type { Rule } from '../rule.js'
import { MatchedChange } from './matched-change.js'
import { RuleIndex } from './rule-index.js'

export interface RuleObserver {
  /** The feature matched the rule before the change, matches it afterwards, or both. */
  matched: (change: MatchedChange, wasMember: boolean, isMember: boolean) => void
  /** Some of the collection's changes were missed. */
  reset: () => void
}

/** A rule's entry in the index. Its coverage keeps the feed delivering the changes in the rule's region. */
export interface Registration {
  readonly rule: Rule
  readonly coverage: Coverage
  observer: RuleObserver
  /** The number of the last change that the rule was tested against, since the index may visit a rule twice. */
  lastTested: number
}

/** Hands each of the feed's changes to the observers of the rules that it matches. */
export class RuleMatcher {
  private readonly collections = new Map<string, { index: RuleIndex<Registration>; registrations: Set<Registration> }>()
  private changeCount = 0

  constructor(
    private readonly feed: Feed,
    private readonly clock: Clock
  ) {
    feed.listen(changes => this.match(changes))
  }

  register(rule: Rule, observer: RuleObserver): Registration {
    const { collection } = rule.request
    const registration = {
      rule,
      observer,
      coverage: this.feed.cover(collection, rule.region),
      lastTested: this.changeCount
    }
    const rules = this.collections.get(collection) ?? {
      index: new RuleIndex<Registration>(),
      registrations: new Set<Registration>()
    }
    this.collections.set(collection, rules)
    rules.index.add(registration)
    rules.registrations.add(registration)
    return registration
  }

  unregister(registration: Registration): void {
    const rules = this.collections.get(registration.rule.request.collection)!
    if (!rules.registrations.delete(registration)) return
    rules.index.delete(registration)
    registration.coverage.release()
  }

  private match(changes: readonly Change[]): void {
    const seenMs = this.clock.now()
    for (const change of changes) {
      const rules = this.collections.get(change.collection)
      if (rules === undefined) continue
      if (isReset(change)) {
        for (const registration of [...rules.registrations])
          if (rules.registrations.has(registration)) registration.observer.reset()
        continue
      }
      const { before, after } = change
      const matched = new MatchedChange(change, seenMs)
      const changeNumber = ++this.changeCount
      rules.index.visit(change, registration => {
        if (registration.lastTested === changeNumber) return
        registration.lastTested = changeNumber
        const { matches } = registration.rule
        const wasMember = before !== null && matches(before)
        const isMember = after !== null && matches(after)
        if (wasMember || isMember) registration.observer.matched(matched, wasMember, isMember)
      })
    }
  }
}
