import { UNTRACKED } from '../model/change/change.js'
import type { Feed } from '../model/change/feed.js'
import { compileFilter } from '../model/filter/evaluate.js'
import { relates } from '../model/geometry/relate.js'
import {
  type CellSource,
  type FetchOptions,
  MAX_FILL_BYTES,
  MAX_FILL_FEATURES,
  type Snapshot
} from '../model/grid/cell-source.js'
import { type Description, type Layouts, filterOf, regionOfCells } from '../model/grid/cells.js'
import type { PartSource } from '../model/query/part.js'
import type { Queryable } from '../model/query/source.js'
import type { Clock } from '../runtime/clock.js'
import { DiscoError } from '../runtime/errors.js'
import type { LimitCounter } from '../runtime/limit-counter.js'

/**
 * Cells of an untracked collection are served for a long time without a check. So before a fill is marked untracked,
 * the list of tracked collections must be at most this old.
 */
const TRUST_UNTRACKED_MS = 4000

/**
 * Reads whole cells from an origin's back end, and labels them with the log position whose state they show.
 *
 * The read races with writes, because the back end does not say which position a query saw:
 *
 * 1. The feed is at `after`. All changes up to there are committed, so the query will see them.
 * 2. The query runs. A change that commits around now may or may not be in its result.
 * 3. The feed catches up to `until`, which is past every change that the query can have seen.
 *
 * Neither position is true of the raw result. Labelled `until`, a change that the query just missed would never be
 * applied. Labelled `after`, a feature that the query saw move in would also be in its old cell, if that was cached at
 * `after`. So each feature that changed between the two is given its state at `until`, which is right whichever version
 * the query saw. test/nodecache/node-cache.test.js commits a change on each side of the read.
 */
export class Snapshots implements CellSource {
  constructor(
    private readonly parts: { backend: Queryable; feed: Feed; layouts: Layouts; clock: Clock; limits: LimitCounter }
  ) {}

  async fetchCells(
    { collection, groups }: Description,
    { deadlineMs, unwanted, maxFeatures = MAX_FILL_FEATURES }: FetchOptions
  ): Promise<Snapshot> {
    const { backend, feed, layouts, clock, limits } = this.parts
    const layout = layouts.of(collection)
    const filter = filterOf(groups, layout.grid)
    if (!feed.tracked.has(collection))
      await feed.catchUp({ sinceMs: clock.now() - TRUST_UNTRACKED_MS, position: UNTRACKED })
    // Step 1. The time and the position are taken first, so the query sees every change that they cover.
    const asOfMs = clock.now()
    const after = feed.tracked.has(collection) ? feed.position : UNTRACKED
    // Step 2.
    const { records, more } = await backend.query({
      collection,
      filter,
      limit: maxFeatures,
      maxBytes: MAX_FILL_BYTES,
      count: false,
      deadlineMs,
      unwanted
    })
    if (more) {
      // Invariant 2 of docs/architecture.md: a truncated result must not be cached as complete cells.
      limits.reached('fillFeatures')
      throw tooLarge(maxFeatures)
    }
    if (after === UNTRACKED) return { records, watermark: { position: UNTRACKED, settledAt: UNTRACKED, asOfMs } }

    // Step 3. `sinceMs` forces a read of the log that starts after the query has returned.
    await feed.catchUp({ sinceMs: clock.now(), position: UNTRACKED })
    const until = feed.position
    const region = regionOfCells(
      groups.flatMap(({ cells }) => cells),
      layout.grid
    )
    const raced = await feed.history({ collection, region, after, until, mayReadLog: false })
    // The racing changes are not available, so the result cannot be corrected. It is at least as new as `after`, and
    // `settledAt` keeps it from being combined with other cells until it has been brought up to `until`.
    if (raced === undefined) return { records, watermark: { position: after, settledAt: until, asOfMs } }
    const watermark = { position: until, settledAt: until, asOfMs }
    if (raced.length === 0) return { records, watermark }
    const latest = new Map(raced.map(change => [change.id, change.after]))
    const changed = [...latest.values()]
      .filter(record => record !== null)
      .filter(compileFilter(filter, layout.collection, relates))
    return { records: [...records.filter(({ id }) => !latest.has(id)), ...changed], watermark }
  }
}

/** Reads whole cells from the overlay's caches instead of the back end. It serves the misses of SDK clients. */
export function cachedSnapshots(cells: PartSource, layouts: Layouts): CellSource {
  return {
    async fetchCells({ collection, groups }, { requirement, deadlineMs, unwanted, maxFeatures = MAX_FILL_FEATURES }) {
      const filter = filterOf(groups, layouts.of(collection).grid)
      const part = {
        collection,
        filter,
        groups,
        limit: maxFeatures,
        deadlineMs,
        needsCells: true,
        requirement: { ...requirement, isStrict: true }
      }
      const { records, more, watermark } = await cells.queryCells(part, unwanted)
      if (more) throw tooLarge(maxFeatures)
      return { records, watermark }
    }
  }
}

function tooLarge(maxFeatures: number): DiscoError {
  return new DiscoError(
    'too-large',
    `These cells hold more than ${maxFeatures} features, or ${MAX_FILL_BYTES >> 20} MiB.`
  )
}
