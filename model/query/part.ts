import type { FeatureId } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'
import type { CellGroup } from '../grid/cells.js'
import type { CellKey } from '../grid/grid.js'
import { type FreshnessRequirement, NO_WATERMARK, type Watermark, joinWatermarks } from './freshness.js'
import { nearestPageOf, pageOf } from './page.js'
import type { PartPlan } from './plan.js'
import type { Page, Query } from './source.js'

/** A query restricted to some of its cells. */
export interface PartQuery extends Query {
  groups: CellGroup[]
  requirement: FreshnessRequirement
  /** The caller caches the cells, so it cannot use a bypass. */
  needsCells?: boolean
  /** These are all of the query's cells, so no other part can hold any of its matches. */
  isWhole?: boolean
}

/** A page of the matches in some cells, with what it takes to count each match once when parts are joined. */
export interface PartAnswer extends Omit<Page, 'matched'> {
  /** How many matches lie wholly inside one of the cells, and so are in no other part. */
  inner: number
  /** The ids of the other matches. */
  crossing: readonly FeatureId[]
  /** Matches that only a back-end call supplied. */
  fetched: number
  cells: number
  missedCells: number
  /** For each peer that contributed, how many hops it took to reach it. */
  hops: readonly number[]
  watermark: Watermark
  /** Some cells are not as fresh as was needed. */
  isStale: boolean
  /** Coarser cells that were read in place of those asked. */
  coarserCells: readonly CellKey[]
  /** Cells left out, where the query allows that. */
  missing: readonly CellKey[]
  /**
   * Every peer's plan if the query says `explain`. A peer that chose to bypass always adds its plan, and leaves out its
   * cells.
   */
  plans: readonly PartPlan[]
}

/** Whatever answers part-queries: a node cache, or the overlay. */
export interface PartSource {
  queryCells: (part: PartQuery, signal?: AbortSignal) => Promise<PartAnswer>
}

/** The answer for cells that could not be had in time. */
export function missingPart(cells: readonly CellKey[]): PartAnswer {
  const { length } = cells
  return {
    records: [],
    more: false,
    inner: 0,
    crossing: [],
    fetched: 0,
    cells: length,
    missedCells: length,
    hops: [],
    watermark: NO_WATERMARK,
    isStale: false,
    coarserCells: [],
    missing: cells,
    plans: []
  }
}

/** Joins the answers for disjoint sets of cells, each feature once. */
export function joinParts(parts: readonly PartAnswer[], query: Query): PartAnswer {
  if (parts.length === 1) return parts[0]
  const records = new Map<FeatureId, FeatureRecord>()
  for (const part of parts) for (const record of part.records) records.set(record.id, record)
  // The lowest ids overall are among the lowest of each part. A part with `more` is full, so the joined page is too.
  const more = parts.some(part => part.more)
  const page =
    query.nearest === undefined
      ? pageOf([...records.values()], query, more)
      : nearestPageOf([...records.values()], query.nearest.center, query.limit)
  const sum = (field: 'inner' | 'fetched' | 'cells' | 'missedCells'): number =>
    parts.reduce((total, part) => total + part[field], 0)
  return {
    ...page,
    inner: sum('inner'),
    crossing: [...new Set(parts.flatMap(part => part.crossing))],
    fetched: sum('fetched'),
    cells: sum('cells'),
    missedCells: sum('missedCells'),
    hops: parts.flatMap(part => part.hops),
    watermark: parts.map(part => part.watermark).reduce(joinWatermarks),
    isStale: parts.some(part => part.isStale),
    coarserCells: parts.flatMap(part => part.coarserCells),
    missing: parts.flatMap(part => part.missing),
    plans: parts.flatMap(part => part.plans)
  }
}
