import { type Change, type FeatureChange, isReset } from '../../model/change/change.js'
import type { Coverage, Feed, HistoryQuery, Region } from '../../model/change/feed.js'
import type { Layouts } from '../../model/grid/cells.js'
import type { Clock } from '../../runtime/clock.js'
import type { DiscoError } from '../../runtime/errors.js'
import type { Log } from '../../runtime/log.js'
import type { Random } from '../../runtime/random.js'
import { Listeners } from '../feed/listeners.js'
import { CellFollower, type FollowerSettings, type PollParent } from './cell-follower.js'
import type { PollResponse, PolledChange } from './poll.js'
import type { SentEdits } from './scope-edits.js'
import { TileSubscriptions } from './tile-subscriptions.js'

export interface FeedParent extends PollParent {
  history: (query: HistoryQuery) => Promise<FeatureChange[] | undefined>
}

/** A peer's follower. Besides its cache's cells it subscribes to tiles, for its rules and for its own followers. */
export class Follower extends CellFollower implements Feed {
  protected override readonly subscriptions: TileSubscriptions
  private readonly listeners: Listeners
  private readonly log: Log
  /** When a poll last failed. `Infinity` once the source has been heard from since. */
  private cutOffMs = Infinity

  constructor(
    protected override readonly parent: FeedParent,
    layouts: Layouts,
    context: { clock: Clock; random: Random; log: Log },
    settings: FollowerSettings
  ) {
    super(parent, context, settings)
    this.subscriptions = new TileSubscriptions(layouts, this.edits, () => this.editSoon(0))
    this.log = context.log
    this.listeners = new Listeners(context.log)
  }

  cover(collection: string, region: Region): Coverage {
    return this.subscriptions.cover(collection, region)
  }

  listen(listener: (changes: readonly Change[]) => void): () => void {
    return this.listeners.add(listener)
  }

  history(query: HistoryQuery): Promise<FeatureChange[] | undefined> {
    return this.parent.history(query)
  }

  protected override receive(response: PollResponse, sent: SentEdits, sentMs: number): void {
    super.receive(response, sent, sentMs)
    const { position, changes, replays } = response
    const replayed = sent.edits.flatMap(({ mode, collection }, i): PolledChange[] =>
      mode === 'area' ? (replays[i] ?? [{ position, collection, isReset: true }]) : []
    )
    this.listeners.notify(inOrder(changes, replayed))
    // A response alone does not end the outage: a parent that is itself cut off still answers a poll that demands no
    // freshness.
    if (this.confirmedMs <= this.cutOffMs) return
    this.log.info({}, 'changes are arriving again')
    this.cutOffMs = Infinity
  }

  protected override failed(failure: DiscoError): void {
    if (this.cutOffMs === Infinity) this.log.warn({ reason: failure.message }, "cut off from the source's changes")
    this.cutOffMs = this.context.clock.now()
    this.subscriptions.fail(failure)
  }
}

/**
 * The resets and the changes with both `before` and `after`, in log order and each once. A replay may repeat changes
 * from another replay, or from the queue.
 */
function inOrder(queued: readonly PolledChange[], replayed: readonly PolledChange[]): Change[] {
  const changes = [...queued, ...replayed].filter(change => isReset(change) || 'before' in change)
  if (replayed.length === 0) return changes
  const distinct = new Map(
    changes.map(change => [isReset(change) ? `${change.position} ${change.collection}` : change.position, change])
  )
  return [...distinct.values()].sort((a, b) => a.position - b.position || Number(isReset(a)) - Number(isReset(b)))
}
