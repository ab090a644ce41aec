import { Job } from '../../runtime/job.js'
import type { FeatureRecord } from '../feature/record.js'
import type { TypeSet } from '../feature/type-hierarchy.js'
import type { Box } from '../geometry/box.js'
import { recordIntersectsBox } from '../geometry/intersects.js'
import { indexInTurns, lacksIndex } from '../geometry/record-outline.js'
import { type CellGroup, type Layout, cellFinder, cellsOf } from './cells.js'
import { type CellKey, Grid, WHOLE_COLLECTION } from './grid.js'

/** While records are dealt to cells, the clock is read after this many, and after each large one. */
const RECORDS_PER_CHECK = 64
const LARGE_BYTES = 4096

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
export async function dealToCells(
  records: readonly FeatureRecord[],
  groups: readonly CellGroup[],
  layout: Layout,
  job: Job
): Promise<Map<CellKey, CellContent>> {
  const { grid, hierarchy } = layout
  const contents = new Map<CellKey, CellContent>()
  for (const [key, types] of cellsOf(groups)) contents.set(key, { types, inner: [], crossing: [] })
  const someCellNear = cellFinder([...contents.keys()], grid)
  for (let i = 0; i < records.length; i++) {
    const record = records[i]
    const { envelope, type } = record
    if (lacksIndex(record)) await indexInTurns(record, job)
    someCellNear(envelope, key => {
      const { types, inner, crossing } = contents.get(key)!
      if (!hierarchy.has(types, type)) return false
      if (isInnerOf(envelope, key, grid)) inner.push(record)
      else if (recordIntersectsBox(record, grid.box(key))) crossing.push(record)
      return false
    })
    if ((i % RECORDS_PER_CHECK === 0 || record.byteLength > LARGE_BYTES) && job.isDue) await job.pause()
  }
  return contents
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
