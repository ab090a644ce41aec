import type { Feed } from '../../../model/change/feed.js'
import type { Queryable, Source } from '../../../model/query/source.js'
import type { Clock } from '../../../runtime/clock.js'
import type { Log } from '../../../runtime/log.js'
import type { Random } from '../../../runtime/random.js'
import type { Semaphore } from '../../../runtime/semaphore.js'
import type { DeliveryContext } from '../../delivery/connection-queue.js'
import type { PrecedenceLists } from '../../delivery/precedence-lists.js'
import type { RuleMatcher } from '../matching/rule-matcher.js'
import type { RuleContext } from '../rule.js'
import type { AnchorBudget } from './anchors.js'

/** What watches need from their peer. */
export interface WatchEnvironment extends RuleContext {
  feed: Feed
  data: Queryable & Pick<Source, 'feature'>
  clock: Clock
  random: Random
  log: Log
}

/** What all of a peer's watches share. */
export interface WatchContext extends WatchEnvironment, DeliveryContext {
  precedence: PrecedenceLists
  matcher: RuleMatcher
  loads: Semaphore
  anchorBudget: AnchorBudget
  /** The size of the members that all snapshots under way have read. */
  snapshotMemory: { bytes: number }
}
