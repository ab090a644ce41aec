import { type Box, type Point, WORLD, boxContains } from '../geometry/box.js'

/** A cell's column and row in one integer. Keys sort by row, then column. */
export type CellKey = number

export const MIN_GRID_LEVEL = -6
export const MAX_GRID_LEVEL = 14

/** A collection's uniform grid. Cell sizes are powers of two, so borders are exact in floating point. */
export class Grid {
  readonly cellDegrees: number
  private readonly firstColumn: number
  private readonly firstRow: number
  private readonly columns: number
  private readonly rows: number

  constructor(readonly level: number) {
    this.cellDegrees = 2 ** -level
    this.firstColumn = Math.floor(-180 / this.cellDegrees)
    this.firstRow = Math.floor(-90 / this.cellDegrees)
    this.columns = -2 * this.firstColumn
    this.rows = -2 * this.firstRow
  }

  has(cell: number): boolean {
    return Number.isInteger(cell) && cell >= 0 && cell < this.columns * this.rows
  }

  cellAt(longitude: number, latitude: number): CellKey {
    return this.row(latitude) * this.columns + this.column(longitude)
  }

  /** A cell includes its borders, so a feature on a border belongs to the cells on both sides. */
  box(cell: CellKey): Box {
    const size = this.cellDegrees
    const west = ((cell % this.columns) + this.firstColumn) * size
    const south = (Math.floor(cell / this.columns) + this.firstRow) * size
    return [west, south, west + size, south + size]
  }

  center(cell: CellKey): Point {
    const [west, south] = this.box(cell)
    return [west + this.cellDegrees / 2, south + this.cellDegrees / 2]
  }

  /** Cells that together cover the box, or `undefined` if that takes more than `maxCells` or it leaves the world. */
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
   * Every cell that the box touches, if only at a border; `undefined` if there are more than `maxCells`. A part of the
   * box outside the world counts as touching the nearest cells on the world's edge.
   */
  touching([west, south, east, north]: Box, maxCells: number): CellKey[] | undefined {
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
      while (sorted[i + 1] === sorted[i] + 1 && sorted[i + 1] % this.columns !== 0) i++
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
      for (let column = left; column <= right; column++) cells.push(row * this.columns + column)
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
