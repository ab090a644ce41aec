import { type Change, isReset } from '../../../model/change/change.js'
import type { Feed } from '../../../model/change/feed.js'
import type { Rule } from '../rule.js'
import { MatchedChange } from './matched-change.js'
import { type MatchingContext, Registration, type RuleObserver } from './registration.js'
import { RuleIndex } from './rule-index.js'

/** How long a batch of changes is tested without a pause. Each rule then tests the rest of its share in turns. */
const BATCH_MS = 10

/** Hands each of the feed's changes to the observers of the rules that it matches. */
export class RuleMatcher {
  private readonly collections = new Map<string, { index: RuleIndex<Registration>; registrations: Set<Registration> }>()
  private changeCount = 0

  constructor(
    private readonly feed: Feed,
    private readonly context: MatchingContext
  ) {
    feed.listen(changes => this.match(changes))
  }

  register(rule: Rule, observer: RuleObserver): Registration {
    const { collection } = rule.request
    const registration = new Registration(rule, observer, this.feed.cover(collection, rule.region), this.context)
    registration.lastOffered = this.changeCount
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
    registration.dropUntested()
    registration.coverage.release()
  }

  private match(changes: readonly Change[]): void {
    const { clock } = this.context
    const seenMs = clock.now()
    let hasTime = true
    for (const change of changes) {
      const rules = this.collections.get(change.collection)
      if (rules === undefined) continue
      if (isReset(change)) {
        for (const registration of [...rules.registrations])
          if (rules.registrations.has(registration)) registration.reset()
        continue
      }
      const matched = new MatchedChange(change, seenMs)
      const changeNumber = ++this.changeCount
      rules.index.visit(change, registration => {
        // An earlier rule's event may have overflowed a queue, and so ended this rule too.
        if (registration.lastOffered === changeNumber || !rules.registrations.has(registration)) return
        registration.lastOffered = changeNumber
        registration.offer(matched, (hasTime &&= clock.now() - seenMs < BATCH_MS))
      })
    }
  }
}
