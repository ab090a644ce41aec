import type { Outline } from './outline.js'

/** Pixels along each side. */
const SIZE = 64
/** In pixels. Edges are drawn this much wider, which is far more than any rounding. */
const MARGIN = 1e-6
const MIN_DEGREES = 1e-9
const MAX_POSITIONS = 2048
const [UNKNOWN, BORDER, INSIDE, OUTSIDE] = [0, 1, 2, 3]

/**
 * A coarse picture of an outline, which says without a search whether most small boxes lie inside its area or outside
 * it. A pixel that an edge touches decides nothing, so the picture may be undecided but is never wrong.
 */
export class AreaRaster {
  private readonly pixels = new Uint8Array(SIZE * SIZE)
  private readonly west: number
  private readonly south: number
  private readonly xScale: number
  private readonly yScale: number

  /** `undefined` if the outline is too small to draw, or would take too long. */
  static of(outline: Outline): AreaRaster | undefined {
    const [west, south, east, north] = outline.envelope
    const fits = east - west > MIN_DEGREES && north - south > MIN_DEGREES && outline.positionCount <= MAX_POSITIONS
    return fits ? new AreaRaster(outline) : undefined
  }

  private constructor(private readonly outline: Outline) {
    const [west, south, east, north] = outline.envelope
    this.west = west
    this.south = south
    this.xScale = SIZE / (east - west)
    this.yScale = SIZE / (north - south)
    outline.some(outline.envelope, (xy, from, to) => {
      for (let i = from; i < to; i += 2) this.draw(xy, i)
      return false
    })
  }

  /**
   * Whether the box that starts at index `at` is wholly inside the area, or `undefined` if an edge may meet it. With
   * `northEast` the same as `at`, it reads a point.
   */
  covers(coordinates: Float64Array, at: number, northEast = at + 2): boolean | undefined {
    const { pixels } = this
    const left = pixelOf((coordinates[at] - this.west) * this.xScale)
    const right = pixelOf((coordinates[northEast] - this.west) * this.xScale)
    const bottom = SIZE * pixelOf((coordinates[at + 1] - this.south) * this.yScale)
    const top = SIZE * pixelOf((coordinates[northEast + 1] - this.south) * this.yScale)
    for (let row = bottom; row <= top; row += SIZE)
      for (let pixel = row + left; pixel <= row + right; pixel++) if (pixels[pixel] === BORDER) return undefined
    if (pixels[bottom + left] === UNKNOWN)
      this.fillRun(bottom, left, this.outline.areaContains(coordinates[at], coordinates[at + 1]))
    return pixels[bottom + left] === INSIDE
  }

  /** If so, the other outline meets the area. If not, it still may. */
  coversAVertexOf(other: Outline): boolean {
    return other.some(this.outline.envelope, (xy, from, to) => {
      for (let i = from; i <= to; i += 2) if (this.covers(xy, i, i) === true) return true
      return false
    })
  }

  /** Pixels in a row that no edge parts are on the same side. */
  private fillRun(row: number, column: number, isInside: boolean): void {
    const { pixels } = this
    let at = row + column
    while (at > row && pixels[at - 1] === UNKNOWN) at--
    while (at < row + SIZE && pixels[at] === UNKNOWN) pixels[at++] = isInside ? INSIDE : OUTSIDE
  }

  private draw(xy: Float64Array, i: number): void {
    const x = (xy[i] - this.west) * this.xScale
    const y = (xy[i + 1] - this.south) * this.yScale
    const dx = (xy[i + 2] - this.west) * this.xScale - x
    const dy = (xy[i + 3] - this.south) * this.yScale - y
    const lastRow = pixelOf(Math.max(y, y + dy) + MARGIN)
    for (let row = pixelOf(Math.min(y, y + dy) - MARGIN); row <= lastRow; row++) {
      const enters = x + dx * (dy === 0 ? 0 : Math.max(0, Math.min(1, (row - MARGIN - y) / dy)))
      const leaves = x + dx * (dy === 0 ? 1 : Math.max(0, Math.min(1, (row + 1 + MARGIN - y) / dy)))
      const last = SIZE * row + pixelOf(Math.max(enters, leaves) + MARGIN)
      for (let at = SIZE * row + pixelOf(Math.min(enters, leaves) - MARGIN); at <= last; at++) this.pixels[at] = BORDER
    }
  }
}

/** Beyond the envelope it gives the nearest pixel, which is a border or else outside too. */
function pixelOf(place: number): number {
  return place <= 0 ? 0 : place >= SIZE - 1 ? SIZE - 1 : place | 0
}
