import type { FeatureRecord } from '../feature/record.js'
import type { TypeSet } from '../feature/type-hierarchy.js'
import type { Box } from '../geometry/box.js'
import { recordIntersectsBox } from '../geometry/intersects.js'
import { type CellGroup, type Layout, cellFinder, cellsOf } from './cells.js'
import { type CellKey, Grid, WHOLE_COLLECTION } from './grid.js'

/** Every feature of `types` that touches one cell. */
export interface CellContent {
  types: TypeSet
  /** Features clear of the cell's borders, which no other cell holds. */
  inner: FeatureRecord[]
  /** Features that touch or cross a border. */
  crossing: FeatureRecord[]
}

/**
 * Distributes records to the cells that they touch. `records` must hold every feature that the groups describe. Any
 * others are ignored.
 */
export function dealToCells(
  records: readonly FeatureRecord[],
  groups: readonly CellGroup[],
  layout: Layout
): Map<CellKey, CellContent> {
  const { contents, deal } = cellDealer(groups, layout)
  for (const record of records) deal(record)
  return contents
}

/** `dealToCells`, one record at a time. */
export function cellDealer(
  groups: readonly CellGroup[],
  layout: Layout
): { contents: Map<CellKey, CellContent>; deal: (record: FeatureRecord) => void } {
  const { grid, hierarchy } = layout
  const contents = new Map<CellKey, CellContent>()
  for (const [key, types] of cellsOf(groups)) contents.set(key, { types, inner: [], crossing: [] })
  const someCellNear = cellFinder([...contents.keys()], grid)
  const deal = (record: FeatureRecord): void => {
    const { envelope, type } = record
    someCellNear(envelope, key => {
      const { types, inner, crossing } = contents.get(key)!
      if (!hierarchy.has(types, type)) return false
      if (isInnerOf(envelope, key, grid)) inner.push(record)
      else if (recordIntersectsBox(record, grid.box(key))) crossing.push(record)
      return false
    })
  }
  return { contents, deal }
}

/** Whether a feature with this envelope is one of the cell's `inner` ones, if the cell holds it. */
export function isInnerOf(envelope: Box | null, cell: CellKey, grid: Grid): boolean {
  return cell === WHOLE_COLLECTION || isInner(envelope, grid.box(cell))
}

function isInner(envelope: Box | null, cell: Box): boolean {
  return (
    envelope !== null &&
    cell[0] < envelope[0] &&
    cell[1] < envelope[1] &&
    envelope[2] < cell[2] &&
    envelope[3] < cell[3]
  )
}

/** Whether a cell that is cached for these types holds the record. */
export function belongsIn(
  record: FeatureRecord | null,
  cell: CellKey,
  types: TypeSet,
  { grid, hierarchy }: Layout
): record is FeatureRecord {
  return (
    record !== null &&
    hierarchy.has(types, record.type) &&
    (cell === WHOLE_COLLECTION || recordIntersectsBox(record, grid.box(cell)))
  )
}
