import { UNTRACKED } from '../model/change/change.js'
import type { Feed } from '../model/change/feed.js'
import { compileFilter } from '../model/filter/evaluate.js'
import { relates } from '../model/geometry/relate.js'
import { type CellSource, type FetchOptions, MAX_FILL_FEATURES, type Snapshot } from '../model/grid/cell-source.js'
import { type Description, type Layouts, filterOf } from '../model/grid/cells.js'
import type { PartSource } from '../model/query/part.js'
import type { Queryable } from '../model/query/source.js'
import type { Clock } from '../runtime/clock.js'
import { DiscoError } from '../runtime/errors.js'
import type { LimitCounter } from '../runtime/limit-counter.js'

/** Cells without a log are trusted for long, so word that there is none must be this recent. */
const TRUST_UNTRACKED_MS = 4000

/** Reads whole cells from an origin's back end, and finds the position in the log at which they are exactly so. */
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
    const asOfMs = clock.now()
    const after = feed.tracked.has(collection) ? feed.position : UNTRACKED
    const { records, more } = await backend.query({
      collection,
      filter,
      limit: maxFeatures,
      count: false,
      deadlineMs,
      unwanted
    })
    if (more) {
      // Invariant 2: a fill that was cut short describes no cell.
      limits.reached('fillFeatures')
      throw tooLarge(maxFeatures)
    }
    if (after === UNTRACKED) return { records, watermark: { position: UNTRACKED, settledAt: UNTRACKED, asOfMs } }

    // The query saw the data at some point between `after` and `until`: a change may have committed just before it or
    // just after. Whichever it was, giving each feature that changed its last state makes the cells those of `until`.
    await feed.catchUp({ sinceMs: clock.now(), position: UNTRACKED })
    const until = feed.position
    const region = groups.flatMap(({ cells }) => layout.grid.rectangles(cells))
    const raced = await feed.history({ collection, region, after, until, mayReadLog: false })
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

/** Reads whole cells from the peers' caches, for a cache further down. */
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
  return new DiscoError('too-large', `These cells hold more than ${maxFeatures} features.`)
}
