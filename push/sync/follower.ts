import { type Change, type FeatureChange, isReset } from '../../model/change/change.js'
import type { Coverage, Feed, HistoryQuery, Region } from '../../model/change/feed.js'
import type { Layouts } from '../../model/grid/cells.js'
import type { Clock } from '../../runtime/clock.js'
import type { DiscoError } from '../../runtime/errors.js'
import type { Log } from '../../runtime/log.js'
import type { Random } from '../../runtime/random.js'
import { Listeners } from '../feed/listeners.js'
import { Areas } from './areas.js'
import { CellFollower, type FollowerSettings, type PollParent } from './cell-follower.js'
import type { PolledChange, PollResponse } from './poll.js'
import type { SentEdits } from './scope-edits.js'

export interface FeedParent extends PollParent {
  history: (query: HistoryQuery) => Promise<FeatureChange[] | undefined>
}

/** A peer's follower. Beside its cache's cells it follows areas, for rules and for followers further down. */
export class Follower extends CellFollower implements Feed {
  protected override readonly areas: Areas
  private readonly listeners: Listeners
  private readonly log: Log
  /** When a poll last failed, until the source has been heard from since. */
  private cutOffMs = Infinity

  constructor(
    private readonly upstream: FeedParent,
    layouts: Layouts,
    context: { clock: Clock; random: Random; log: Log },
    settings: FollowerSettings
  ) {
    super(upstream, context, settings)
    this.areas = new Areas(layouts, this.edits, () => this.editSoon(0))
    this.log = context.log
    this.listeners = new Listeners(context.log)
  }

  cover(collection: string, region: Region): Coverage {
    return this.areas.cover(collection, region)
  }

  listen(listener: (changes: readonly Change[]) => void): () => void {
    return this.listeners.add(listener)
  }

  history(query: HistoryQuery): Promise<FeatureChange[] | undefined> {
    return this.upstream.history(query)
  }

  protected override receive(news: PollResponse, sent: SentEdits, sentMs: number): void {
    super.receive(news, sent, sentMs)
    const { position, deliveries, replays } = news
    const replayed = sent.edits.flatMap(({ mode, collection }, i): PolledChange[] =>
      mode === 'area' ? (replays[i] ?? [{ position, collection, isReset: true }]) : []
    )
    this.listeners.tell(inOrder(deliveries, replayed))
    // A parent that is cut off itself still answers a poll that demands nothing.
    if (this.confirmedMs <= this.cutOffMs) return
    this.log.info({}, 'changes are arriving again')
    this.cutOffMs = Infinity
  }

  protected override failed(failure: DiscoError): void {
    if (this.cutOffMs === Infinity) this.log.warn({ reason: failure.message }, "cut off from the source's changes")
    this.cutOffMs = this.context.clock.now()
    this.areas.fail(failure)
  }
}

/** The changes that have both their sides, each once. A replay may repeat what another holds, or what was queued. */
function inOrder(deliveries: readonly PolledChange[], replayed: readonly PolledChange[]): Change[] {
  const changes = [...deliveries, ...replayed].filter(delivery => isReset(delivery) || 'before' in delivery)
  if (replayed.length === 0) return changes
  const distinct = new Map(
    changes.map(change => [isReset(change) ? `${change.position} ${change.collection}` : change.position, change])
  )
  return [...distinct.values()].sort((a, b) => a.position - b.position || Number(isReset(a)) - Number(isReset(b)))
}
