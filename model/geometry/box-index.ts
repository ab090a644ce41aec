import type { Box } from './box.js'

/** The width of a square at each level. It grows fourfold, from about 27 m to the whole world. */
const SQUARE_DEGREES = Array.from({ length: 12 }, (_, level) => 4 ** (level - 6))
/** Coordinates are clamped to this, infinite ones too, when their squares are computed. */
const MAX_DEGREES = 512

/**
 * The boxes stored under one square. Their coordinates are in one flat array, four for each entry, so that a search
 * reads no object for a box that does not match.
 */
interface Bucket<Item> {
  coordinates: number[]
  entries: Array<Entry<Item>>
}

interface Entry<Item> {
  item: Item
  level: number
  key: number
  slot: number
}

/**
 * A dynamic spatial index: a hierarchy of hashed grids. Each box goes into the finest grid whose squares are at least
 * as large as the box, under each of the squares that cover it, of which there are at most four.
 */
export class BoxIndex<Item> {
  private readonly levels = SQUARE_DEGREES.map(() => new Map<number, Bucket<Item>>())
  private readonly entries = new Map<Item, Array<Entry<Item>>>()
  private readonly everywhere = new Set<Item>()

  /** An item whose boxes are `null` is found by every search. */
  add(item: Item, boxes: readonly Box[] | null): void {
    if (boxes === null) return void this.everywhere.add(item)
    const entries = boxes.flatMap(box => {
      const degrees = Math.max(clamp(box[2]) - clamp(box[0]), clamp(box[3]) - clamp(box[1]))
      const level = SQUARE_DEGREES.findIndex(size => size >= degrees)
      return keysOf(squaresCovering(box, level), Infinity)!.map(key => {
        const bucket = this.levels[level].get(key) ?? { coordinates: [], entries: [] }
        const entry = { item, level, key, slot: bucket.entries.length }
        this.levels[level].set(key, bucket)
        bucket.coordinates.push(...box)
        bucket.entries.push(entry)
        return entry
      })
    })
    this.entries.set(item, entries)
  }

  delete(item: Item): void {
    for (const { level, key, slot } of this.entries.get(item) ?? []) {
      const { coordinates, entries } = this.levels[level].get(key)!
      const last = (entries[slot] = entries[entries.length - 1])
      coordinates.copyWithin(4 * slot, 4 * last.slot)
      last.slot = slot
      coordinates.length = 4 * --entries.length
      if (entries.length === 0) this.levels[level].delete(key)
    }
    this.entries.delete(item)
    this.everywhere.delete(item)
  }

  /**
   * Visits each item that has a box which intersects this one, perhaps more than once. The items are found first, so
   * `action` may add and delete items without any being skipped.
   */
  visit(box: Box | null, action: (item: Item) => void): void {
    const found = [...this.everywhere]
    for (let level = 0; box !== null && level < this.levels.length; level++) {
      const buckets = this.levels[level]
      if (buckets.size === 0) continue
      for (const key of keysOf(squaresTouching(box, level), buckets.size) ?? buckets.keys()) {
        const bucket = buckets.get(key)
        if (bucket !== undefined) searchBucket(bucket, box, found)
      }
    }
    for (const item of found) action(item)
  }
}

function searchBucket<Item>({ coordinates, entries }: Bucket<Item>, box: Box, found: Item[]): void {
  for (let at = 0; at < coordinates.length; at += 4) {
    if (
      coordinates[at] <= box[2] &&
      coordinates[at + 1] <= box[3] &&
      box[0] <= coordinates[at + 2] &&
      box[1] <= coordinates[at + 3]
    )
      found.push(entries[at >> 2].item)
  }
}

/** A range of squares: the first column and row, then the last. */
type Squares = [number, number, number, number]

/**
 * The squares to store a box under. An east or north side that lies on a border needs no square beyond it, so a grid
 * cell is stored only once.
 */
function squaresCovering(box: Box, level: number): Squares {
  const size = SQUARE_DEGREES[level]
  const left = Math.floor(clamp(box[0]) / size)
  const bottom = Math.floor(clamp(box[1]) / size)
  return [
    left,
    bottom,
    Math.max(left, Math.ceil(clamp(box[2]) / size) - 1),
    Math.max(bottom, Math.ceil(clamp(box[3]) / size) - 1)
  ]
}

/** The squares to search. A west or south side that lies on a border also touches the square before it. */
function squaresTouching(box: Box, level: number): Squares {
  const size = SQUARE_DEGREES[level]
  return [
    Math.ceil(clamp(box[0]) / size) - 1,
    Math.ceil(clamp(box[1]) / size) - 1,
    Math.floor(clamp(box[2]) / size),
    Math.floor(clamp(box[3]) / size)
  ]
}

/** The squares' hashes, or `undefined` for more than `maxKeys`. Two squares may share a hash, and so a bucket. */
function keysOf([left, bottom, right, top]: Squares, maxKeys: number): number[] | undefined {
  if ((right - left + 1) * (top - bottom + 1) > maxKeys) return undefined
  const keys: number[] = []
  for (let row = bottom; row <= top; row++)
    for (let column = left; column <= right; column++) keys.push((Math.imul(row, 0x9e3779b1) + column) & 0x3fffffff)
  return keys
}

function clamp(degrees: number): number {
  return Math.max(-MAX_DEGREES, Math.min(MAX_DEGREES, degrees))
}
