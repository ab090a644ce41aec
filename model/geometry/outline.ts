import type { Geometry } from '../feature/feature.js'
import type { Box } from './box.js'
import { type OfBox, PackedRTree } from './packed-rtree.js'
import { piecesOf } from './pieces.js'
import { crossesRay, edgeIntersectsBox } from './planar.js'
import { spend } from './steps.js'

/** The roles of a path. A point is a line with one edge of no length. A hole belongs to the shell before it. */
export const LINE = 0
export const SHELL = 1
export const HOLE = 2

/** A collection counts as this, so that no sum of dimensions mistakes it for another type. */
export const MIXED_DIMENSIONS = -3
export const DIMENSIONS = {
  Point: 0,
  MultiPoint: 0,
  LineString: 1,
  MultiLineString: 1,
  Polygon: 2,
  MultiPolygon: 2,
  GeometryCollection: MIXED_DIMENSIONS
}

/** A chunk's fields: the indexes of its first and last x, its path, that path's shell or -1, and its source. */
const FROM = 0
const TO = 1
const PATH = 2
const PATH_SHELL = 3
const SOURCE = 4
const FIELDS = 5

const GEOMETRY_CHUNK_EDGES = 8
/** An outline's objects, and the headers of its arrays. */
const OVERHEAD_BYTES = 900
const NO_POSITIONS = new Float64Array()

/** Is given a chunk's edges, which start at `from`, `from + 2` and so on, before `to`. */
export type ChunkVisitor<Result> = (xy: Float64Array, from: number, to: number, chunk: number) => Result

/** Gives `count` positions, starting with the one that was added with this `source`. */
export type PositionLoader = (source: number, count: number) => Float64Array

/**
 * A geometry of any type as flat coordinates, which is what every exact test reads. Its paths are cut into chunks of
 * consecutive edges. Once `index` has put those in a tree, a test reads only the chunks that matter to it.
 */
export class Outline {
  dimension = 0
  pathCount = 0
  hasArea = false
  /** West exceeds east while it is empty. */
  readonly envelope: [number, number, number, number] = [Infinity, Infinity, -Infinity, -Infinity]
  private xy = new Float64Array(8)
  private length = 0
  private chunks = new Int32Array(FIELDS)
  private chunkCount = 0
  private pathStart = 0
  private shell = -1
  private tree: PackedRTree | undefined
  private load: PositionLoader | undefined

  constructor(private readonly chunkEdges = 2 ** 20) {}

  get bytes(): number {
    return OVERHEAD_BYTES + this.xy.byteLength + this.chunks.byteLength + (this.tree?.bytes ?? 0)
  }

  /** Empties an outline that has no index, so that it can be filled again. */
  clear(): void {
    this.length = this.chunkCount = this.pathCount = 0
    this.hasArea = false
  }

  /** A path is `beginPath`, `add` for each further position, and `endPath`. */
  beginPath(role: number, x: number, y: number, source = 0): void {
    if (role !== HOLE) this.shell = role === SHELL ? this.pathCount : -1
    this.hasArea ||= role === SHELL
    this.pathCount++
    this.beginChunk((this.pathStart = this.length), source)
    this.push(x, y)
  }

  /** `previousSource` tells a `PositionLoader` where to find the position before this one. */
  add(x: number, y: number, previousSource = 0): void {
    const at = FIELDS * (this.chunkCount - 1)
    if (this.length - this.chunks[at + FROM] > 2 * this.chunkEdges) {
      this.chunks[at + TO] = this.length - 2
      this.beginChunk(this.length - 2, previousSource)
    }
    this.push(x, y)
  }

  /** Returns whether the path ends where it began. */
  endPath(): boolean {
    const { xy, pathStart, length } = this
    const at = FIELDS * (this.chunkCount - 1)
    if (length === pathStart + 2) {
      this.push(xy[pathStart], xy[pathStart + 1])
      this.chunks[at + SOURCE] ^= -1
    }
    this.chunks[at + TO] = this.length - 2
    return xy[pathStart] === xy[length - 2] && xy[pathStart + 1] === xy[length - 1]
  }

  /** Finishes the outline. With `load`, it drops its coordinates, and loads a chunk's whenever they are needed. */
  index(load?: PositionLoader): this {
    const { xy, chunks, chunkCount, envelope } = this
    const leaves = new Float64Array(4 * chunkCount)
    for (let chunk = 0; chunk < chunkCount; chunk++) {
      for (let axis = 0; axis < 2; axis++) {
        let least = Infinity
        let most = -Infinity
        for (let i = chunks[FIELDS * chunk + FROM]; i <= chunks[FIELDS * chunk + TO]; i += 2) {
          if (xy[i + axis] < least) least = xy[i + axis]
          if (xy[i + axis] > most) most = xy[i + axis]
        }
        envelope[axis] = Math.min(envelope[axis], (leaves[4 * chunk + axis] = least))
        envelope[axis + 2] = Math.max(envelope[axis + 2], (leaves[4 * chunk + axis + 2] = most))
      }
    }
    if (chunkCount > 2 || (chunkCount > 0 && load !== undefined)) this.tree = new PackedRTree(leaves)
    this.chunks = chunks.slice(0, FIELDS * chunkCount)
    if ((this.load = load) !== undefined) this.xy = NO_POSITIONS
    return this
  }

  /** Whether `test` holds for some chunk. Chunks that miss the box, or that `wants` refuses, may be skipped. */
  some(box: Box, test: ChunkVisitor<boolean>, wants?: OfBox<boolean>): boolean {
    if (this.tree !== undefined) return this.tree.some(box, chunk => this.visit(chunk, test), wants)
    for (let chunk = 0; chunk < this.chunkCount; chunk++) if (this.visit(chunk, test)) return true
    return false
  }

  /** See `PackedRTree.nearestFirst`. Without an index, chunks are visited in their own order. */
  nearestFirst(boundOf: OfBox<number>, limit: number, visit: ChunkVisitor<number>): void {
    if (this.tree !== undefined) return this.tree.nearestFirst(boundOf, limit, chunk => this.visit(chunk, visit))
    for (let chunk = 0; chunk < this.chunkCount && limit > 0; chunk++) limit = this.visit(chunk, visit)
  }

  /** Visits the first position of each path, though perhaps only of those that start in the box. */
  forEachStart(box: Box, action: (x: number, y: number) => void): void {
    const { chunks } = this
    const visitStart = (chunk: number): boolean => {
      if (chunk === 0 || chunks[FIELDS * chunk + PATH] !== chunks[FIELDS * (chunk - 1) + PATH])
        this.visit(chunk, (xy, from) => action(xy[from], xy[from + 1]))
      return false
    }
    if (this.tree !== undefined) this.tree.some(box, visitStart)
    else for (let chunk = 0; chunk < this.chunkCount; chunk++) visitStart(chunk)
  }

  get positionCount(): number {
    return this.length / 2
  }

  roleOf(chunk: number): number {
    const shell = this.chunks[FIELDS * chunk + PATH_SHELL]
    return shell < 0 ? LINE : shell === this.chunks[FIELDS * chunk + PATH] ? SHELL : HOLE
  }

  intersectsBox(box: Box): boolean {
    // A box that no edge meets is wholly inside an area or wholly outside, so one corner tells which.
    return this.edgeMeetsBox(box) || this.areaContains(box[0], box[1])
  }

  edgeMeetsBox(box: Box): boolean {
    return this.some(box, (xy, from, to) => {
      for (let i = from; i < to; i += 2) if (edgeIntersectsBox(xy, i, box)) return true
      return false
    })
  }

  /** Whether a point that is on no edge lies in one of the polygons. A ring that crosses itself is read even-odd. */
  areaContains(x: number, y: number): boolean {
    const { chunks, envelope } = this
    if (!this.hasArea || x < envelope[0] || x > envelope[2] || y < envelope[1] || y > envelope[3]) return false
    let isOdd = false
    const oddChunks: number[] | undefined = this.pathCount > 1 ? [] : undefined
    this.some([-Infinity, y, x, y], (xy, from, to, chunk) => {
      const wasOdd = isOdd
      for (let i = from; i < to; i += 2) if (crossesRay(xy, i, x, y)) isOdd = !isOdd
      if (isOdd !== wasOdd && chunks[FIELDS * chunk + PATH_SHELL] >= 0) oddChunks?.push(chunk)
      return false
    })
    return oddChunks === undefined ? isOdd : oddChunks.length > 0 && this.isInPolygon(oddChunks)
  }

  /** Whether some shell is crossed an odd number of times, and none of its holes is. */
  private isInPolygon(oddChunks: number[]): boolean {
    const { chunks } = this
    spend(5 * oddChunks.length)
    oddChunks.sort((a, b) => a - b)
    let insideShell = -1
    for (let i = 0; i < oddChunks.length; i++) {
      const path = chunks[FIELDS * oddChunks[i] + PATH]
      const shell = chunks[FIELDS * oddChunks[i] + PATH_SHELL]
      if (insideShell >= 0 && shell !== insideShell) return true
      // Two crossings of one ring cancel out.
      if (i + 1 < oddChunks.length && chunks[FIELDS * oddChunks[i + 1] + PATH] === path) i++
      else insideShell = path === shell ? shell : -1
    }
    return insideShell >= 0
  }

  private visit<Result>(chunk: number, visitor: ChunkVisitor<Result>): Result {
    const { chunks, load } = this
    const from = chunks[FIELDS * chunk + FROM]
    const to = chunks[FIELDS * chunk + TO]
    spend(load === undefined ? 1 + ((to - from) >> 2) : 2 * (to - from))
    if (load === undefined) return visitor(this.xy, from, to, chunk)
    // A lone position's source has its bits inverted.
    const source = chunks[FIELDS * chunk + SOURCE]
    const xy = source < 0 ? load(~source, 1).copyWithin(2, 0, 2) : load(source, (to - from) / 2 + 1)
    return visitor(xy, 0, to - from, chunk)
  }

  private beginChunk(from: number, source: number): void {
    const at = FIELDS * this.chunkCount++
    if (at === this.chunks.length) this.chunks = copied(this.chunks, new Int32Array(2 * at))
    const { chunks } = this
    chunks[at + FROM] = from
    chunks[at + PATH] = this.pathCount - 1
    chunks[at + PATH_SHELL] = this.shell
    chunks[at + SOURCE] = source
  }

  private push(x: number, y: number): void {
    if (this.length === this.xy.length) this.xy = copied(this.xy, new Float64Array(4 * this.length))
    this.xy[this.length++] = x
    this.xy[this.length++] = y
  }
}

export function outlineOfGeometry(geometry: Geometry | null): Outline {
  const outline = new Outline(GEOMETRY_CHUNK_EDGES)
  if (geometry === null) return outline
  outline.dimension = DIMENSIONS[geometry.type]
  const { paths, polygons, shells } = piecesOf(geometry)
  let polygon = 0
  let holesLeft = 0
  for (let index = 0; index < paths.length; index++) {
    const path = paths[index]
    const role = holesLeft-- > 0 ? HOLE : shells.at(polygon) === index ? SHELL : LINE
    if (role === SHELL) holesLeft = polygons[polygon++].length - 1
    outline.beginPath(role, path[0][0], path[0][1])
    for (let i = 1; i < path.length; i++) outline.add(path[i][0], path[i][1])
    outline.endPath()
  }
  return outline.index()
}

function copied<Numbers extends Float64Array | Int32Array>(from: Numbers, to: Numbers): Numbers {
  to.set(from)
  return to
}
