import { type CellGroup, type Layouts, planCells } from './cells.js'
import { DiscoError } from './errors.js'
import type { FeatureId } from './feature.js'
import { pageOf } from './page.js'
import type { FeatureRecord } from './record.js'
import type { Answer, Page, Query, Queryable } from './source.js'

/** A query restricted to some of its cells. */
export interface PartQuery extends Query {
  groups: CellGroup[]
}

/** A page of the matches in some cells, with what it takes to count each match once when parts are joined. */
export interface PartAnswer extends Omit<Page, 'matched'> {
  /** How many matches lie wholly inside one of the cells, and so are in no other part. */
  inner: number
  /** The ids of the other matches. */
  crossing: FeatureId[]
  /** Matches that only a back-end call supplied. */
  fetched: number
  cells: number
  missedCells: number
  /** For each peer that contributed, the forwards it took to reach it. */
  hops: number[]
}

/** Joins the answers for disjoint sets of cells, each feature once. */
export function joinParts (parts: readonly PartAnswer[], query: Query): PartAnswer {
  if (parts.length === 1) return parts[0]
  const records = new Map<FeatureId, FeatureRecord>()
  for (const part of parts) for (const record of part.records) records.set(record.id, record)
  // The lowest ids of the whole are among the lowest of each part. A part with more to come is full, so the page is too.
  const more = parts.some(part => part.more)
  const page = pageOf([...records.values()], query, more)
  const sum = (field: 'inner' | 'fetched' | 'cells' | 'missedCells'): number => parts.reduce((total, part) => total + part[field], 0)
  return {
    ...page,
    inner: sum('inner'),
    crossing: [...new Set(parts.flatMap(part => part.crossing))],
    fetched: sum('fetched'),
    cells: sum('cells'),
    missedCells: sum('missedCells'),
    hops: parts.flatMap(part => part.hops)
  }
}

/** Answers a query from its cells. One with no region, too many cells or too many features in them goes to the back end whole. */
export async function queryByCells (
  query: Query, layouts: Layouts, queryCells: (part: PartQuery) => Promise<PartAnswer>, backend: Queryable, signal?: AbortSignal
): Promise<Answer> {
  const { collection, filter, limit, after } = query
  const groups = planCells(filter, layouts.of(collection))
  if (groups !== undefined) {
    try {
      return answerOf(await queryCells({ collection, filter, limit, after, groups }))
    } catch (error) {
      if (!(error instanceof DiscoError && error.kind === 'too-large')) throw error
    }
  }
  const page = await backend.query(query, signal)
  return { ...page, trace: { cache: 'bypass', fetched: page.matched ?? page.records.length, hops: [] } }
}

function answerOf ({ records, more, inner, crossing, fetched, cells, missedCells, hops }: PartAnswer): Answer {
  const matched = inner + crossing.length
  const cache = missedCells === 0 ? 'hit' : missedCells < cells ? 'partial' : 'miss'
  return { records, more, matched, trace: { cache, fetched: Math.min(fetched, matched), hops } }
}
