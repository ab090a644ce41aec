import { DiscoError } from '../../runtime/errors.js'
import type { Catalog, Collection } from '../feature/collection.js'
import { TypeHierarchy, type TypeSet } from '../feature/type-hierarchy.js'
import { type Expression, TRUE, and, instanceOf, intersectsBox, or } from '../filter/expression.js'
import { type Term, termsOf } from '../filter/terms.js'
import type { Box } from '../geometry/box.js'
import { type CellKey, Grid, MAX_GRID_LEVEL, MIN_GRID_LEVEL, WHOLE_COLLECTION } from './grid.js'

/** A query over more cells than this takes a coarser level, or else goes straight to the back end. */
export const MAX_QUERY_CELLS = 256
/** A tracked collection of up to this many features is cached whole, for the queries that have no region. */
export const MAX_SMALL_COLLECTION_FEATURES = 10_000
/** Only every second level is used, so that queries of similar sizes share their cells. */
export const LEVEL_STEP = 2
/** A query keeps to the collection's own level unless a cell is more than this many times as wide as the query. */
const MAX_CELL_TO_QUERY = 4
/** It then takes the first level whose cells are at most this many times as wide. */
const FINE_CELL_TO_QUERY = 2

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

/**
 * Cells that together hold every match of the filter, or `undefined` if a term has no region or they are too many.
 * Their level follows from the query alone, so every peer asks for the same cells. The cache that lacks one decides by
 * the density there whether to fetch a coarser cell in its place.
 */
export function planCells(filter: Expression, layout: Layout): CellGroup[] | undefined {
  const { collection, grid, hierarchy } = layout
  const terms = termsOf(filter, hierarchy)
  if (collection.hasLevels !== true) return coverTerms(terms, grid, hierarchy)
  let degrees = 0
  for (const { region } of terms) {
    if (region === null) return undefined
    for (const box of region) degrees = Math.max(degrees, box[2] - box[0], box[3] - box[1])
  }
  let { level } = grid
  if (grid.cellDegrees > MAX_CELL_TO_QUERY * degrees)
    while (2 ** -level > FINE_CELL_TO_QUERY * degrees && level + LEVEL_STEP <= MAX_GRID_LEVEL) level += LEVEL_STEP
  for (; level >= MIN_GRID_LEVEL; level -= LEVEL_STEP) {
    const groups = coverTerms(terms, grid.atLevel(level), hierarchy)
    if (groups !== undefined) return groups
  }
  return undefined
}

function coverTerms(terms: readonly Term[], grid: Grid, hierarchy: TypeHierarchy): CellGroup[] | undefined {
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
  return or(
    groups.map(({ types, cells }) => {
      const region = regionOfCells(cells, grid)
      return and([region === null ? TRUE : or(region.map(intersectsBox)), instanceOf(types)])
    })
  )
}

/** The cells as a few boxes, or `null` if they take in the whole collection. */
export function regionOfCells(cells: readonly CellKey[], grid: Grid): Box[] | null {
  return cells.includes(WHOLE_COLLECTION) ? null : grid.rectangles(cells)
}

/** Splits a description into several of at most `maxCells` cells each. */
export function batchesOf({ collection, groups }: Description, maxCells: number): Description[] {
  const cells = cellsOf(groups)
  return Array.from({ length: Math.ceil(cells.length / maxCells) }, (_, i) => ({
    collection,
    groups: groupCells(cells.slice(i * maxCells, (i + 1) * maxCells))
  }))
}

/** Makes a function that tells whether `test` holds for one of these cells, asking only of those near an envelope. */
export function cellFinder(
  cells: readonly CellKey[],
  grid: Grid
): (envelope: Box | null, test: (cell: CellKey) => boolean) => boolean {
  const byLevel = new Map<Grid, Set<CellKey>>()
  for (const cell of cells) {
    const level = grid.atLevel(grid.levelOf(cell))
    byLevel.set(level, (byLevel.get(level) ?? new Set<CellKey>()).add(cell))
  }
  const hasWhole = cells.includes(WHOLE_COLLECTION)
  return (envelope, test) => {
    if (envelope === null) return hasWhole && test(WHOLE_COLLECTION)
    for (const [level, keys] of byLevel)
      for (const cell of level.touching(envelope, Math.max(4, keys.size)) ?? keys)
        if (keys.has(cell) && test(cell)) return true
    return false
  }
}
