import type { Clock, Log, Random } from '../../model/environment.js'
import type { Feed } from '../../model/feed.js'
import type { Queryable, Source } from '../../model/source.js'
import type { WatchLimits } from '../watch-limits.js'
import type { AnchorBudget } from './anchors.js'
import type { Matching } from './matching.js'
import type { RuleContext } from './rule.js'
import type { Turns } from './turns.js'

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
  matching: Matching
  loads: Turns
  anchors: AnchorBudget
  /** The members that surveys under way have read. */
  surveyed: { bytes: number }
}
