import { type Box, type Point, WORLD, boxContains } from '../geometry/box.js'

/**
 * A cell's level, row and column in one integer. At the collection's own level it is just the cell's number, counted
 * along each row. Other levels add a multiple of `LEVEL_STRIDE`, so a key means something only with its collection.
 */
export type CellKey = number

export const MIN_GRID_LEVEL = -6
export const MAX_GRID_LEVEL = 14

/** No level has this many cells. */
const LEVEL_STRIDE = 2 ** 44
/** A key holds its level's difference from the collection's own, modulo this. */
const LEVEL_CODES = 64

/** The one cell that holds a whole collection, with the features that have no geometry or lie outside the world. */
export const WHOLE_COLLECTION: CellKey = (LEVEL_CODES / 2) * LEVEL_STRIDE
const WHOLE_LEVEL = MIN_GRID_LEVEL - 1

/**
 * One level of a collection's grid: cells that are 2^-level degrees wide and high. Borders are exact in floating point,
 * and each cell lies within one cell of every coarser level. Methods that take a key take one of any level.
 */
export class Grid {
  readonly cellDegrees: number
  private readonly firstColumn: number
  private readonly firstRow: number
  private readonly columns: number
  private readonly rows: number
  private readonly firstKey: CellKey

  /** Give only `level`, which is the collection's own. `atLevel` makes the others. */
  constructor(
    readonly level: number,
    private readonly baseLevel = level,
    private readonly levels = new Map<number, Grid>()
  ) {
    this.cellDegrees = 2 ** -level
    this.firstColumn = Math.floor(-180 / this.cellDegrees)
    this.firstRow = Math.floor(-90 / this.cellDegrees)
    this.columns = -2 * this.firstColumn
    this.rows = -2 * this.firstRow
    this.firstKey = ((level - baseLevel) & (LEVEL_CODES - 1)) * LEVEL_STRIDE
    levels.set(level, this)
  }

  atLevel(level: number): Grid {
    return level === this.level ? this : (this.levels.get(level) ?? new Grid(level, this.baseLevel, this.levels))
  }

  /** That of `WHOLE_COLLECTION` is below all others. */
  levelOf(cell: CellKey): number {
    if (cell < LEVEL_STRIDE) return this.baseLevel
    const code = Math.floor(cell / LEVEL_STRIDE)
    return cell === WHOLE_COLLECTION
      ? WHOLE_LEVEL
      : this.baseLevel + (code < LEVEL_CODES / 2 ? code : code - LEVEL_CODES)
  }

  has(cell: number): boolean {
    if (cell === WHOLE_COLLECTION) return true
    if (!Number.isInteger(cell) || cell < 0 || cell >= LEVEL_CODES * LEVEL_STRIDE) return false
    const level = this.levelOf(cell)
    if (level < MIN_GRID_LEVEL || level > MAX_GRID_LEVEL) return false
    const { firstKey, columns, rows } = this.atLevel(level)
    return cell - firstKey < columns * rows
  }

  cellAt(longitude: number, latitude: number): CellKey {
    return this.firstKey + this.row(latitude) * this.columns + this.column(longitude)
  }

  /** A cell includes its borders, so a feature on a border belongs to the cells on both sides. */
  box(cell: CellKey): Box {
    if (cell === WHOLE_COLLECTION) return WORLD
    const { cellDegrees: size, columns, firstColumn, firstRow, firstKey } = this.atLevel(this.levelOf(cell))
    const row = Math.floor((cell - firstKey) / columns)
    const west = (cell - firstKey - row * columns + firstColumn) * size
    const south = (row + firstRow) * size
    return [west, south, west + size, south + size]
  }

  center(cell: CellKey): Point {
    const box = this.box(cell)
    return [(box[0] + box[2]) / 2, (box[1] + box[3]) / 2]
  }

  /** The cell of that level which holds this one. The level must not be finer than the cell's. */
  ancestor(cell: CellKey, level: number): CellKey {
    return level === WHOLE_LEVEL ? WHOLE_COLLECTION : this.atLevel(level).cellAt(...this.center(cell))
  }

  /** Whether `inner` is `outer` or lies within it. */
  contains(outer: CellKey, inner: CellKey): boolean {
    const level = this.levelOf(outer)
    return outer === inner || (level < this.levelOf(inner) && this.ancestor(inner, level) === outer)
  }

  /**
   * Cells of this level that together cover the box, or `undefined` if that takes more than `maxCells` or it leaves the
   * world.
   */
  cover(box: Box, maxCells: number): CellKey[] | undefined {
    if (!boxContains(WORLD, box)) return undefined
    const left = this.column(box[0])
    const bottom = this.row(box[1])
    // An east or north edge that lies on a border is covered by the cell before it, borders being included.
    const right = Math.max(left, Math.ceil(box[2] / this.cellDegrees) - 1 - this.firstColumn)
    const top = Math.max(bottom, Math.ceil(box[3] / this.cellDegrees) - 1 - this.firstRow)
    return this.block(left, bottom, right, top, maxCells)
  }

  /**
   * Every cell of this level that the box touches, if only at a border; `undefined` if there are more than `maxCells`.
   * A part of the box outside the world counts as touching the nearest cells on the world's edge.
   */
  touching([west, south, east, north]: Box, maxCells: number): CellKey[] | undefined {
    if (this.level === WHOLE_LEVEL) return [WHOLE_COLLECTION]
    const size = this.cellDegrees
    const left = this.column(west % size === 0 ? west - size : west)
    const bottom = this.row(south % size === 0 ? south - size : south)
    return this.block(left, bottom, this.column(east), this.row(north), maxCells)
  }

  /** The cells as a few rectangles that cover exactly them: runs along each row, stacked where they align. */
  rectangles(cells: readonly CellKey[]): Box[] {
    const sorted = [...new Set(cells)].sort((a, b) => a - b)
    const rectangles: Array<[number, number, number, number]> = []
    for (let i = 0; i < sorted.length; i++) {
      const [west, south] = this.box(sorted[i])
      while (sorted[i + 1] === sorted[i] + 1 && this.box(sorted[i + 1])[1] === south) i++
      const [, , east, north] = this.box(sorted[i])
      const below = rectangles.find(box => box[0] === west && box[2] === east && box[3] === south)
      if (below === undefined) rectangles.push([west, south, east, north])
      else below[3] = north
    }
    return rectangles
  }

  private block(left: number, bottom: number, right: number, top: number, maxCells: number): CellKey[] | undefined {
    if ((right - left + 1) * (top - bottom + 1) > maxCells) return undefined
    const cells: CellKey[] = []
    for (let row = bottom; row <= top; row++) {
      for (let column = left; column <= right; column++) cells.push(this.firstKey + row * this.columns + column)
    }
    return cells
  }

  private column(longitude: number): number {
    return Math.max(0, Math.min(this.columns - 1, Math.floor(longitude / this.cellDegrees) - this.firstColumn))
  }

  private row(latitude: number): number {
    return Math.max(0, Math.min(this.rows - 1, Math.floor(latitude / this.cellDegrees) - this.firstRow))
  }
}
