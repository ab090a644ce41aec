import { DiscoError } from '../../runtime/errors.js'
import type { Catalog, Collection } from '../feature/collection.js'
import { TypeHierarchy, type TypeSet } from '../feature/type-hierarchy.js'
import { type Expression, and, instanceOf, intersectsBox, or } from '../filter/expression.js'
import { termsOf } from '../filter/terms.js'
import { type CellKey, Grid } from './grid.js'

/** A query over more cells than this goes straight to the back end. */
export const MAX_QUERY_CELLS = 256

/** A collection with its grid and type hierarchy. */
export interface Layout {
  collection: Collection
  grid: Grid
  hierarchy: TypeHierarchy
}

/** The features of some types that touch some cells. */
export interface CellGroup {
  types: TypeSet
  cells: CellKey[]
}

/** A cache description: which cells of one collection, and for which types. No cell is in two groups. */
export interface Description {
  collection: string
  groups: CellGroup[]
}

export class Layouts {
  private readonly byId = new Map<string, Layout>()

  constructor({ collections }: Pick<Catalog, 'collections'>) {
    for (const collection of collections) {
      this.byId.set(collection.id, {
        collection,
        grid: new Grid(collection.gridLevel),
        hierarchy: new TypeHierarchy(collection.typeParents)
      })
    }
  }

  of(id: string): Layout {
    const layout = this.byId.get(id)
    if (layout === undefined) throw new DiscoError('not-found', `There is no collection ${JSON.stringify(id)}.`)
    return layout
  }
}

/** Cells that together hold every match of the filter, or `undefined` if a term has no region or they are too many. */
export function planCells(filter: Expression, { grid, hierarchy }: Layout): CellGroup[] | undefined {
  const terms = termsOf(filter, hierarchy)
  if (terms.length === 1 && terms[0].region?.length === 1) {
    const cells = grid.cover(terms[0].region[0], MAX_QUERY_CELLS)
    return cells && [{ types: terms[0].types, cells }]
  }
  const wanted = new Map<CellKey, TypeSet>()
  for (const { region, types } of terms) {
    if (region === null) return undefined
    for (const box of region) {
      const cells = grid.cover(box, MAX_QUERY_CELLS)
      if (cells === undefined) return undefined
      for (const cell of cells) wanted.set(cell, hierarchy.union(wanted.get(cell) ?? [], types))
      if (wanted.size > MAX_QUERY_CELLS) return undefined
    }
  }
  return groupCells(wanted)
}

export function groupCells(cells: Iterable<readonly [CellKey, TypeSet]>): CellGroup[] {
  const groups = new Map<string, CellGroup>()
  for (const [cell, types] of cells) {
    const key = JSON.stringify(types)
    const group = groups.get(key)
    if (group === undefined) groups.set(key, { types, cells: [cell] })
    else group.cells.push(cell)
  }
  return [...groups.values()]
}

export function cellsOf(groups: readonly CellGroup[]): Array<[CellKey, TypeSet]> {
  return groups.flatMap(({ types, cells }) => cells.map((cell): [CellKey, TypeSet] => [cell, types]))
}

/** A filter that selects the groups' features. Their cells are merged into a few rectangles. */
export function filterOf(groups: readonly CellGroup[], grid: Grid): Expression {
  return or(groups.map(({ types, cells }) => and([or(grid.rectangles(cells).map(intersectsBox)), instanceOf(types)])))
}

/** Splits a description into several of at most `maxCells` cells each. */
export function batchesOf({ collection, groups }: Description, maxCells: number): Description[] {
  const cells = cellsOf(groups)
  return Array.from({ length: Math.ceil(cells.length / maxCells) }, (_, i) => ({
    collection,
    groups: groupCells(cells.slice(i * maxCells, (i + 1) * maxCells))
  }))
}
