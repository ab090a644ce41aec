import type { Feed } from '../../../model/change/feed.js'
import type { Queryable, Source } from '../../../model/query/source.js'
import type { Clock } from '../../../runtime/clock.js'
import type { Log } from '../../../runtime/log.js'
import type { Random } from '../../../runtime/random.js'
import type { Semaphore } from '../../../runtime/semaphore.js'
import type { WatchLimits } from '../limits.js'
import type { RuleMatcher } from '../matching/rule-matcher.js'
import type { RuleContext } from '../rule.js'
import type { AnchorBudget } from './anchors.js'

/** What watching takes from its peer. */
export interface WatchEnvironment extends RuleContext {
  feed: Feed
  data: Queryable & Pick<Source, 'feature'>
  clock: Clock
  random: Random
  log: Log
}

/** What all of a peer's watches share. */
export interface WatchContext extends WatchEnvironment {
  bounds: WatchLimits
  reached: (bound: keyof WatchLimits) => void
  matching: RuleMatcher
  loads: Semaphore
  anchors: AnchorBudget
  /** The members that surveys under way have read. */
  surveyed: { bytes: number }
}
