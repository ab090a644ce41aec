import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { CellContent } from '../../model/grid/cell-content.js'
import type { Layout } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { PartQuery } from '../../model/query/part.js'
import type { Decision } from '../../model/query/plan.js'
import type { Cell } from '../store/cell.js'

export interface WantedCell {
  key: CellKey
  types: TypeSet
  /** What the cache has of it, which may be too stale to use. */
  cached: Cell | undefined
  /** It stands in for finer cells that the query asks for. */
  isCoarser?: boolean
}

/** What to do about the cells that are neither cached nor being fetched. */
export interface FillPlan extends Decision {
  /** The types to fetch in place of those asked, which they subsume. */
  widerTypes?: TypeSet
  /** How many features each cell is expected to hold, so that a large remainder can be fetched in several calls. */
  features?: ReadonlyMap<CellKey, number>
  /** Give up on a call that finds more. */
  maxFeatures?: number
  /** False answers the query from the fill, and leaves the cache as it is. */
  isKept?: boolean
  /** With `bypass`: the cells are fetched all the same, for later queries, and this one does not wait for them. */
  fillsInBackground?: boolean
}

/** Chooses how each miss is answered, from what it has seen of reads and fills. */
export interface Planner {
  /** Called for every query, so it must be quick. */
  noteRead: (query: PartQuery, layout: Layout, cells: readonly WantedCell[]) => void
  choose: (query: PartQuery, layout: Layout, absent: readonly WantedCell[]) => FillPlan
  /** Called before the cells are stored. */
  noteFill: (layout: Layout, contents: ReadonlyMap<CellKey, CellContent>, features: number, tookMs: number) => void
  noteTooLarge: (layout: Layout, cells: ReadonlyMap<CellKey, TypeSet>, maxFeatures: number) => void
}

export const FILL: FillPlan = { choice: 'fill', reason: 'The remainder is fetched for the types asked.' }

export const ALWAYS_FILL: Planner = { noteRead() {}, choose: () => FILL, noteFill() {}, noteTooLarge() {} }
