import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { Layout } from '../../model/grid/cells.js'
import { type CellKey, Grid } from '../../model/grid/grid.js'
import type { Answer, Query } from '../../model/query/source.js'
import { BoundedMap } from '../../runtime/bounded-map.js'
import { answerFromWire } from '../../wire/messages/answers.js'
import { circleToWire, queryToWire } from '../../wire/messages/queries.js'
import type { Link } from '../connection/link.js'

/** Grids are chosen to hold about this many features in a typical cell that is not empty. */
const FEATURES_PER_CELL = 100
/** The assumed fraction of a cell's features that match a list of types, and that match a filter. */
const TYPES_SELECTIVITY = 0.2
const FILTER_SELECTIVITY = 0.1
/** Cells also serve later queries and work offline, so they may cost this many times a shipped answer. */
const FETCH_BIAS = 4
/** What a round trip costs, in features. */
const ROUND_TRIP_COST = 20
const MAX_TRACKED_CELLS = 4096

/** Has the peer evaluate the query. */
export async function ship(link: Link, { nearest, ...query }: Query, signal?: AbortSignal): Promise<Answer> {
  const { maxAgeMs = -1 } = query.freshness ?? {}
  const explain = query.explain === true
  return answerFromWire(
    await link.ask(
      { type: 'Ship', query: queryToWire(query, 0), maxAgeMs, nearest: circleToWire(nearest), explain },
      signal
    )
  )
}

export interface PlannedQuery {
  layout: Layout
  cells: ReadonlyArray<[CellKey, TypeSet]>
  /** Those of `cells` that the cache lacks. */
  absent: ReadonlyArray<[CellKey, TypeSet]>
  limit: number
  isFiltered: boolean
}

/**
 * Chooses between fetching cells and shipping a query, as in the ski-rental problem. The cost of each shipped query is
 * charged to the cells that it lacked, and they are fetched once those charges come near the cost of fetching them.
 * Costs are counted in features.
 */
export class ShippingPolicy {
  private readonly spent = new BoundedMap<string, number>(MAX_TRACKED_CELLS, () => {})

  /** On `false` it assumes that the query is shipped, and charges the cells. */
  shouldFetchCells({ layout: { collection, grid }, cells, absent, limit, isFiltered }: PlannedQuery): boolean {
    const { spent } = this
    const names = absent.map(([key]) => `${key} ${collection.id}`)
    const shippingCost =
      ROUND_TRIP_COST + Math.min(limit, featuresIn(cells, grid) * (isFiltered ? FILTER_SELECTIVITY : 1))
    const shouldFetch =
      featuresIn(absent, grid) <=
      names.reduce((total, name) => total + (spent.get(name) ?? 0), FETCH_BIAS * shippingCost)
    for (const name of names) spent.set(name, shouldFetch ? 0 : (spent.get(name) ?? 0) + shippingCost / names.length)
    return shouldFetch
  }
}

function featuresIn(cells: PlannedQuery['cells'], grid: Grid): number {
  return cells.reduce(
    (total, [key, types]) =>
      total + FEATURES_PER_CELL * cellWeight(key, grid) * (types === 'all' ? 1 : TYPES_SELECTIVITY),
    0
  )
}

/** A coarser cell counts as those of the collection's own level that it covers, and any other as one. */
export function cellWeight(key: CellKey, grid: Grid): number {
  return 4 ** Math.max(0, grid.level - grid.levelOf(key))
}
