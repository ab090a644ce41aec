import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { Layout } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { PartQuery } from '../../model/query/part.js'
import { trialFeatures } from '../policy/fill-levels.js'
import type { WantedCell } from '../policy/planner.js'
import { type Cell, sizeOf } from '../store/cell.js'
import { CellStore } from '../store/cell-store.js'

/** A larger cell does not answer for those inside it: scanning it for each small query would cost more than a fill. */
const MAX_ANCESTOR_FEATURES = 16_000

/** The cached cell that answers for this one: itself, or a coarser one. `keepsLevel` is as in a `Query`. */
export function answeringCell(
  store: CellStore,
  layout: Layout,
  key: CellKey,
  types: TypeSet,
  keepsLevel = false
): Cell | undefined {
  const cell = store.covering(layout, key, types)
  if (cell === undefined || cell.key === key) return cell
  return sizeOf(cell) <= (keepsLevel ? trialFeatures(layout.collection) : MAX_ANCESTOR_FEATURES) ? cell : undefined
}

/**
 * The cells to read for a query: those that it asks for, or coarser ones in their place that are cached, or that
 * `fillCellOf` would rather fetch. None lies within another.
 */
export function lookUpCells(
  store: CellStore,
  layout: Layout,
  { groups, keepsLevel }: Pick<PartQuery, 'groups' | 'keepsLevel'>,
  fillCellOf?: (key: CellKey, types: TypeSet) => CellKey
): WantedCell[] {
  const wanted: WantedCell[] = []
  let coarser: Set<CellKey> | undefined
  for (const { types, cells } of groups) {
    for (const key of cells) {
      const cached = answeringCell(store, layout, key, types, keepsLevel)
      const read = cached?.key ?? fillCellOf?.(key, types) ?? key
      if (read !== key) (coarser ??= new Set()).add(read)
      wanted.push({ key, types, cached })
    }
  }
  if (coarser === undefined) return wanted

  const { grid, hierarchy } = layout
  const coarsestFirst = [...coarser].sort((a, b) => grid.levelOf(a) - grid.levelOf(b))
  const merged = new Map<CellKey, TypeSet>()
  for (const { key, types } of wanted) {
    const read = coarsestFirst.find(outer => grid.contains(outer, key)) ?? key
    const others = merged.get(read) ?? types
    merged.set(read, others === types ? types : hierarchy.union(others, types))
  }
  return Array.from(merged, ([key, types]) => ({
    key,
    types,
    cached: store.find(layout, key, types),
    isCoarser: coarser.has(key)
  }))
}
