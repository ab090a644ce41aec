/**
 * An edge's miss starts here: its node cache calls `fetchCells`, which asks the parent for the cells.
 * `parent-selector.ts` carries each request, and `parent-handlers.ts` answers it at the origin.
 */
import type { FeatureChange } from '../model/change/change.js'
import type { HistoryQuery } from '../model/change/feed.js'
import type { Committed, WriteBatch } from '../model/change/write.js'
import { encodeId } from '../model/feature/feature.js'
import { stringifyJson } from '../model/feature/json.js'
import type { FeatureRecord } from '../model/feature/record.js'
import { hashesFromBytes, hashesToBytes } from '../model/feature/version.js'
import type { CellSource, FetchOptions, Snapshot } from '../model/grid/cell-source.js'
import type { Description, Layouts } from '../model/grid/cells.js'
import type { Page, Query } from '../model/query/source.js'
import { type Comparison, type Delta, type DeltaBase, type DigestParent, reconcile } from '../push/sync/digests.js'
import type { Poll, PollResponse } from '../push/sync/poll.js'
import { changeFromWire, pollResponseFromWire, pollToWire, positionFromWire } from '../push/sync/poll-codec.js'
import type { Clock } from '../runtime/clock.js'
import { malformed } from '../wire/codec/decode.js'
import type { Fill } from '../wire/codec/generated/messages.js'
import { requirementToWire, watermarkFromWire, withinToWire } from '../wire/messages/freshness.js'
import { descriptionToWire, queryToWire } from '../wire/messages/queries.js'
import { idFromWire, recordsFromWire } from '../wire/messages/records.js'
import type { AskParent, MessageOf, ReplyTo } from '../wire/rpc/protocol.js'
import type { DataAccess } from './data-access.js'

/** The requests that an edge and the SDK both send to a parent: for cells, for their changes, and to write. */
export class ParentCellClient implements CellSource, DigestParent {
  constructor(
    protected readonly ask: AskParent,
    protected readonly layouts: Layouts,
    protected readonly clock: Clock
  ) {}

  /** Fetches the cells of a miss. If outdated copies are `held`, it first tries to fetch only what differs. */
  async fetchCells(description: Description, options: FetchOptions): Promise<Snapshot> {
    const { held } = options
    const { typeProperty } = this.layouts.of(description.collection).collection
    const reconciled =
      held !== undefined ? await reconcile(this, description, held, typeProperty, options, this.clock) : undefined
    if (reconciled !== undefined) return reconciled
    const sentMs = this.clock.now()
    const reply = await this.ask({ type: 'Fill', ...this.fillToWire(description, options, sentMs) }, options.unwanted)
    return { records: recordsFromWire(reply.records), watermark: watermarkFromWire(reply.stamp, sentMs) }
  }

  async compare(description: Description, digests: readonly string[], options: FetchOptions): Promise<Comparison> {
    const sentMs = this.clock.now()
    const { stamp, differing, versions } = await this.sendCompare(
      { type: 'Compare', digests: hashesToBytes(digests), ...this.fillToWire(description, options, sentMs) },
      options
    )
    return { watermark: watermarkFromWire(stamp, sentMs), differing, versions: hashesFromBytes(versions) }
  }

  async deltas(versions: readonly string[], bases: readonly DeltaBase[]): Promise<Delta[]> {
    const { deltas } = await this.ask({
      type: 'GetDeltas',
      versions: hashesToBytes(versions),
      bases: bases.map(({ id, version, members }) => ({
        id: encodeId(id),
        version: hashesToBytes([version]),
        members
      })),
      via: []
    })
    return deltas.map(delta => ({ ...delta, id: idFromWire(delta.id) }))
  }

  async poll(poll: Poll, signal: AbortSignal): Promise<PollResponse> {
    const response = pollResponseFromWire(
      await this.ask({ type: 'Poll', ...pollToWire(poll), via: [] }, signal),
      this.layouts
    )
    if (!response.isLost && !response.isPartial && response.replays.length !== poll.edits.length)
      throw malformed('a poll response lacks the result of a scope edit')
    return response
  }

  async write(batch: WriteBatch): Promise<Committed> {
    const reply = await this.ask({
      type: 'Write',
      batch: stringifyJson(batch),
      mayRepeat: batch.idempotencyKey !== undefined,
      via: []
    })
    const records = recordsFromWire(reply.records)
    return {
      records: batch.writes.map(({ op }) => (op === 'delete' ? null : (records.shift() ?? null))),
      isReplay: reply.isReplay,
      position: reply.position < 0 ? undefined : positionFromWire(reply.position)
    }
  }

  protected sendCompare(request: MessageOf<'Compare'>, { unwanted }: FetchOptions): Promise<ReplyTo<'Compare'>> {
    return this.ask(request, unwanted)
  }

  private fillToWire(
    description: Description,
    { requirement, deadlineMs, maxFeatures = 0 }: FetchOptions,
    sentMs: number
  ): Fill {
    return {
      cells: descriptionToWire(description, this.layouts),
      need: requirementToWire(requirement, sentMs),
      withinMs: withinToWire(deadlineMs, sentMs),
      maxFeatures,
      via: []
    }
  }
}

/** How an edge reaches the data: its misses, bypassed queries and writes all go through this to its parent. */
export class ParentClient extends ParentCellClient implements DataAccess {
  async query(query: Query, signal?: AbortSignal): Promise<Page> {
    const { records, more, matched } = await this.ask(
      { type: 'Fetch', query: queryToWire(query, this.clock.now()), collection: '', id: '', via: [] },
      signal
    )
    return { records: recordsFromWire(records), more, matched: matched < 0 ? undefined : matched }
  }

  async feature(collection: string, id: string, signal?: AbortSignal): Promise<FeatureRecord | undefined> {
    return recordsFromWire((await this.ask({ type: 'Fetch', collection, id, via: [] }, signal)).records).at(0)
  }

  async history({ region, ...query }: HistoryQuery): Promise<FeatureChange[] | undefined> {
    const { isBehind, deliveries } = await this.ask({
      type: 'GetHistory',
      ...query,
      isEverywhere: region === null,
      boxes: region?.flat() ?? [],
      via: []
    })
    return isBehind
      ? undefined
      : deliveries.map(change => changeFromWire(change, this.layouts)).filter(change => 'before' in change)
  }
}
