import type { FeatureRecord } from '../feature/record.js'
import type { TypeSet } from '../feature/type-hierarchy.js'
import type { Box } from '../geometry/box.js'
import { recordIntersectsBox } from '../geometry/intersects.js'
import type { CellGroup, Layout } from './cells.js'
import type { CellKey } from './grid.js'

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
  const { grid, hierarchy } = layout
  const contents = new Map<CellKey, CellContent>()
  for (const { types, cells } of groups)
    for (const cell of cells) contents.set(cell, { types, inner: [], crossing: [] })
  const targets = [...contents].map(([cell, content]) => ({ box: grid.box(cell), content }))
  for (const record of records) {
    const { envelope } = record
    if (envelope === null) continue
    const home = grid.cellAt(envelope[0], envelope[1])
    if (isInner(envelope, grid.box(home))) {
      const content = contents.get(home)
      if (content !== undefined && hierarchy.has(content.types, record.type)) content.inner.push(record)
      continue
    }
    for (const { box, content } of targets) {
      if (recordIntersectsBox(record, box) && hierarchy.has(content.types, record.type)) content.crossing.push(record)
    }
  }
  return contents
}

export function isInner(envelope: Box | null, cell: Box): boolean {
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
  return record !== null && hierarchy.has(types, record.type) && recordIntersectsBox(record, grid.box(cell))
}
