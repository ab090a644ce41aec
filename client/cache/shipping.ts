import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { Answer, Query } from '../../model/query/source.js'
import { BoundedMap } from '../../runtime/bounded-map.js'
import { answerFromWire } from '../../wire/messages/answers.js'
import { queryToWire } from '../../wire/messages/queries.js'
import type { Link } from '../connection/link.js'

/** Grids are chosen to hold about this many features in a cell among the data. */
const CELL_FEATURES = 100
/** The share of a cell's features taken to pass a list of types, and a filter. */
const TYPES_SHARE = 0.2
const FILTER_SHARE = 0.1
/** Cells serve later queries and work offline, so they are worth this many answers. */
const CELLS_PREMIUM = 4
/** What a round trip costs, in features. */
const TRIP_FEATURES = 20
const MAX_RENTED_CELLS = 4096

export async function ship(
  link: Link,
  query: Query,
  nearest: readonly number[],
  signal?: AbortSignal
): Promise<Answer> {
  const { maxAgeMs = -1 } = query.freshness ?? {}
  return answerFromWire(
    await link.ask(
      { type: 'Ship', query: queryToWire(query, 0), maxAgeMs, nearest, explain: query.explain === true },
      signal
    )
  )
}

export interface PlannedQuery {
  collection: string
  cells: ReadonlyArray<[CellKey, TypeSet]>
  /** Those of `cells` that the cache lacks. */
  absent: ReadonlyArray<[CellKey, TypeSet]>
  limit: number
  isFiltered: boolean
}

/**
 * Chooses between fetching cells and shipping a query, as one does between buying and renting skis: what shipped
 * answers cost is put to their cells' account, and the cells are fetched once that comes near their price.
 */
export class Rents {
  private readonly paid = new BoundedMap<string, number>(MAX_RENTED_CELLS, () => {})

  /** If not, it is taken to be shipped. */
  areCellsCheaper({ collection, cells, absent, limit, isFiltered }: PlannedQuery): boolean {
    const { paid } = this
    const names = absent.map(([key]) => `${key} ${collection}`)
    const rent = TRIP_FEATURES + Math.min(limit, featuresIn(cells) * (isFiltered ? FILTER_SHARE : 1))
    const areCheaper =
      featuresIn(absent) <= names.reduce((total, name) => total + (paid.get(name) ?? 0), CELLS_PREMIUM * rent)
    for (const name of names) paid.set(name, areCheaper ? 0 : (paid.get(name) ?? 0) + rent / names.length)
    return areCheaper
  }
}

function featuresIn(cells: PlannedQuery['cells']): number {
  return cells.reduce((total, [, types]) => total + CELL_FEATURES * (types === 'all' ? 1 : TYPES_SHARE), 0)
}
