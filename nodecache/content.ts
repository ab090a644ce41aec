import type { CellGroup, Layout } from '../model/cells.js'
import { recordIntersectsBox } from '../model/geometry/intersects.js'
import type { CellKey } from '../model/grid.js'
import type { FeatureRecord } from '../model/record.js'
import type { TypeSet } from '../model/types.js'

/** Every feature of `types` that touches one cell. */
export interface CellContent {
  types: TypeSet
  /** Features clear of the cell's borders, which no other cell holds. */
  inner: FeatureRecord[]
  /** Features that touch or cross a border. */
  crossing: FeatureRecord[]
}

/** Deals records to the cells they touch. They must be all that the groups describe; further ones are ignored. */
export function dealToCells (records: readonly FeatureRecord[], groups: readonly CellGroup[], layout: Layout): Map<CellKey, CellContent> {
  const { grid, hierarchy } = layout
  const contents = new Map<CellKey, CellContent>()
  for (const { types, cells } of groups) for (const cell of cells) contents.set(cell, { types, inner: [], crossing: [] })
  const targets = [...contents].map(([cell, content]) => ({ box: grid.box(cell), content }))
  for (const record of records) {
    const { envelope } = record
    if (envelope === null) continue
    const home = grid.cellAt(envelope[0], envelope[1])
    const box = grid.box(home)
    if (box[0] < envelope[0] && box[1] < envelope[1] && envelope[2] < box[2] && envelope[3] < box[3]) {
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
