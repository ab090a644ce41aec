import type { Region } from '../../model/change/feed.js'
import { type Box, WORLD, boxesIntersect } from '../../model/geometry/box.js'
import { regionOfCells } from '../../model/grid/cells.js'
import { type CellKey, Grid, MAX_GRID_LEVEL, MIN_GRID_LEVEL } from '../../model/grid/grid.js'

/** A cell of a grid of any level. Regions of all sizes can be named by a few tiles each. */
export interface Tile {
  level: number
  key: CellKey
}

/** The one tile that holds a whole collection, features without a geometry included. */
export const EVERYWHERE: Tile = { level: MIN_GRID_LEVEL - 1, key: 0 }

const GRIDS = /* @__PURE__ */ gridOfEachLevel()

function gridOfEachLevel(): Grid[] {
  return Array.from({ length: MAX_GRID_LEVEL - MIN_GRID_LEVEL + 1 }, (_, i) => new Grid(MIN_GRID_LEVEL + i))
}

export function isTile({ level, key }: Tile): boolean {
  return level === EVERYWHERE.level ? key === 0 : GRIDS[level - MIN_GRID_LEVEL]?.has(key) === true
}

/** Tiles that cover the region. Each box gets tiles from half its size to its size, but no finer than `maxLevel`. */
export function tilesOf(region: Region, maxLevel = MAX_GRID_LEVEL): Tile[] {
  if (region === null) return [EVERYWHERE]
  return region.flatMap(box => {
    const degrees = Math.max(box[2] - box[0], box[3] - box[1])
    const level = Math.max(MIN_GRID_LEVEL, Math.min(maxLevel, Math.ceil(-Math.log2(degrees))))
    return GRIDS[level - MIN_GRID_LEVEL].touching(box, Infinity)!.map(key => ({ level, key }))
  })
}

export function regionOf(level: number, keys: readonly CellKey[]): Region {
  return level === EVERYWHERE.level
    ? null
    : (regionOfCells(keys, GRIDS[level - MIN_GRID_LEVEL])?.map(openAtEdges) ?? null)
}

export function touchesRegion(envelope: Box | null | undefined, region: Region): boolean {
  return region === null || (envelope != null && region.some(box => boxesIntersect(box, envelope)))
}

/** As in `Grid.touching`, the tiles along the world's edge hold what lies beyond it. */
function openAtEdges(box: Box): Box {
  return box.map((degrees, side) =>
    side < 2 ? (degrees <= WORLD[side] ? -Infinity : degrees) : degrees >= WORLD[side] ? Infinity : degrees
  ) as unknown as Box
}
