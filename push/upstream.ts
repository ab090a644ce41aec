import type { Description, Layouts } from '../model/cells.js'
import type { FeatureChange, Position } from '../model/change.js'
import type { Clock } from '../model/environment.js'
import { encodeId } from '../model/feature.js'
import type { HistoryQuery } from '../model/feed.js'
import { stringifyJson } from '../model/json.js'
import type { FeatureRecord } from '../model/record.js'
import type { CellSource, FetchOptions, Snapshot } from '../model/scope.js'
import type { Page, Query } from '../model/source.js'
import { hashesFromBytes, hashesToBytes } from '../model/version.js'
import type { WriteBatch, WriteResult } from '../model/write.js'
import { malformed } from '../wire/decode.js'
import { needToWire, stampFromWire, withinToWire } from '../wire/freshness.js'
import type { Fill } from '../wire/generated/messages.js'
import type { AskParent } from '../wire/protocol.js'
import { descriptionToWire, queryToWire } from '../wire/queries.js'
import { idFromWire, recordsFromWire } from '../wire/records.js'
import { type Base, type Comparison, type Delta, type DigestParent, reconcile } from './digests.js'
import type { FeedParent } from './follower.js'
import { deliveryFromWire, newsFromWire, pollToWire, positionFromWire } from './news-codec.js'
import type { News, Poll } from './news.js'

export interface Committed extends WriteResult {
  /** At or after the writes in the log. Unknown if they are not in the log, or it could not be read just then. */
  position: Position | undefined
}

/** All that a peer can ask of the data of record: an origin of its back end, any other of its parent. */
export interface DataAccess extends CellSource, FeedParent {
  query: (query: Query, signal?: AbortSignal) => Promise<Page>
  feature: (collection: string, id: string, signal?: AbortSignal) => Promise<FeatureRecord | undefined>
  write: (batch: WriteBatch) => Promise<Committed>
}

/** Cells, their changes, and writes: all that a phone asks of its parent. `downstream.ts` is the other end. */
export class CellUpstream implements CellSource, DigestParent {
  constructor (protected readonly ask: AskParent, protected readonly layouts: Layouts, protected readonly clock: Clock, private readonly usesDigests = true) {}

  async fetchCells (description: Description, options: FetchOptions): Promise<Snapshot> {
    const { held } = options
    const { typeProperty } = this.layouts.of(description.collection).collection
    const reconciled = held !== undefined && this.usesDigests ? await reconcile(this, description, held, typeProperty, options) : undefined
    if (reconciled !== undefined) return reconciled
    const sentMs = this.clock.now()
    const reply = await this.ask({ type: 'Fill', ...this.fillToWire(description, options, sentMs) }, options.unwanted)
    return { records: recordsFromWire(reply.records), stamp: stampFromWire(reply.stamp, sentMs) }
  }

  async compare (description: Description, digests: readonly string[], options: FetchOptions): Promise<Comparison> {
    const sentMs = this.clock.now()
    const { stamp, differing, versions } = await this.ask({ type: 'Compare', digests: hashesToBytes(digests), ...this.fillToWire(description, options, sentMs) }, options.unwanted)
    return { stamp: stampFromWire(stamp, sentMs), differing, versions: hashesFromBytes(versions) }
  }

  async deltas (versions: readonly string[], bases: readonly Base[]): Promise<Delta[]> {
    const { deltas } = await this.ask({
      type: 'GetDeltas',
      versions: hashesToBytes(versions),
      bases: bases.map(({ id, version, members }) => ({ id: encodeId(id), version: hashesToBytes([version]), members })),
      via: []
    })
    return deltas.map(delta => ({ ...delta, id: idFromWire(delta.id) }))
  }

  async poll (poll: Poll, signal: AbortSignal): Promise<News> {
    const news = newsFromWire(await this.ask({ type: 'Poll', ...pollToWire(poll), via: [] }, signal), this.layouts)
    if (!news.isLost && news.replays.length !== poll.edits.length) throw malformed('its news does not answer each edit')
    return news
  }

  async write (batch: WriteBatch): Promise<Committed> {
    const reply = await this.ask({ type: 'Write', batch: stringifyJson(batch), mayRepeat: batch.idempotencyKey !== undefined, via: [] })
    const records = recordsFromWire(reply.records)
    return {
      records: batch.writes.map(({ op }) => op === 'delete' ? null : records.shift() ?? null),
      isReplay: reply.isReplay,
      position: reply.position < 0 ? undefined : positionFromWire(reply.position)
    }
  }

  private fillToWire (description: Description, { need, deadlineMs, maxFeatures = 0 }: FetchOptions, sentMs: number): Fill {
    return { cells: descriptionToWire(description, this.layouts), need: needToWire(need, sentMs), withinMs: withinToWire(deadlineMs, sentMs), maxFeatures, via: [] }
  }
}

/** The data as an edge reaches it. */
export class Upstream extends CellUpstream implements DataAccess {
  async query (query: Query, signal?: AbortSignal): Promise<Page> {
    const { records, more, matched } = await this.ask({ type: 'Fetch', query: queryToWire(query, this.clock.now()), collection: '', id: '', via: [] }, signal)
    return { records: recordsFromWire(records), more, matched: matched < 0 ? undefined : matched }
  }

  async feature (collection: string, id: string, signal?: AbortSignal): Promise<FeatureRecord | undefined> {
    return recordsFromWire((await this.ask({ type: 'Fetch', collection, id, via: [] }, signal)).records).at(0)
  }

  async history ({ region, ...query }: HistoryQuery): Promise<FeatureChange[] | undefined> {
    const { isBehind, deliveries } = await this.ask({ type: 'GetHistory', ...query, isEverywhere: region === null, boxes: region?.flat() ?? [], via: [] })
    return isBehind ? undefined : deliveries.map(delivery => deliveryFromWire(delivery, this.layouts)).filter(change => 'before' in change)
  }
}
