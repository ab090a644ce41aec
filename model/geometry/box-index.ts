import type { Box } from './box.js'

/** Each level's squares are four times as wide as the last one's: from about 27 m to the whole world. */
const SQUARE_DEGREES = Array.from({ length: 12 }, (_, level) => 4 ** (level - 6))
/** Coordinates beyond this, infinite ones too, are filed as if they lay here. */
const FARTHEST_DEGREES = 512

/**
 * The boxes filed under a square. Their coordinates are one flat array, so that a search reads no object for a miss.
 */
interface Bucket<Item> {
  edges: number[]
  entries: Array<Entry<Item>>
}

interface Entry<Item> {
  item: Item
  level: number
  key: number
  slot: number
}

/**
 * A spatial index that takes insertions and deletions: a hierarchy of hashed grids. Each box is filed under the at most
 * four squares that cover it, in the finest grid whose squares are no smaller than the box.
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
        const bucket = this.levels[level].get(key) ?? { edges: [], entries: [] }
        const entry = { item, level, key, slot: bucket.entries.length }
        this.levels[level].set(key, bucket)
        bucket.edges.push(...box)
        bucket.entries.push(entry)
        return entry
      })
    })
    this.entries.set(item, entries)
  }

  delete(item: Item): void {
    for (const { level, key, slot } of this.entries.get(item) ?? []) {
      const { edges, entries } = this.levels[level].get(key)!
      const last = (entries[slot] = entries[entries.length - 1])
      edges.copyWithin(4 * slot, 4 * last.slot)
      last.slot = slot
      edges.length = 4 * --entries.length
      if (entries.length === 0) this.levels[level].delete(key)
    }
    this.entries.delete(item)
    this.everywhere.delete(item)
  }

  /** Visits each item that has a box which meets this one, perhaps more than once. */
  visit(box: Box | null, action: (item: Item) => void): void {
    this.everywhere.forEach(action)
    if (box === null) return
    for (let level = 0; level < this.levels.length; level++) {
      const buckets = this.levels[level]
      if (buckets.size === 0) continue
      for (const key of keysOf(squaresTouching(box, level), buckets.size) ?? buckets.keys()) {
        const bucket = buckets.get(key)
        if (bucket !== undefined) visitBucket(bucket, box, action)
      }
    }
  }
}

function visitBucket<Item>({ edges, entries }: Bucket<Item>, box: Box, action: (item: Item) => void): void {
  for (let at = 0; at < edges.length; at += 4) {
    if (edges[at] <= box[2] && edges[at + 1] <= box[3] && box[0] <= edges[at + 2] && box[1] <= edges[at + 3])
      action(entries[at >> 2].item)
  }
}

/** A range of squares: the first column and row, then the last. */
type Squares = [number, number, number, number]

/** An east or north edge on a border needs no square beyond it, so a cell of a grid is filed just once. */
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

/** A west or south edge on a border touches the square before it too. */
function squaresTouching(box: Box, level: number): Squares {
  const size = SQUARE_DEGREES[level]
  return [
    Math.ceil(clamp(box[0]) / size) - 1,
    Math.ceil(clamp(box[1]) / size) - 1,
    Math.floor(clamp(box[2]) / size),
    Math.floor(clamp(box[3]) / size)
  ]
}

/** The squares' hashes, or `undefined` if they are over `maxKeys`. Two squares may share a hash, and so a bucket. */
function keysOf([left, bottom, right, top]: Squares, maxKeys: number): number[] | undefined {
  if ((right - left + 1) * (top - bottom + 1) > maxKeys) return undefined
  const keys: number[] = []
  for (let row = bottom; row <= top; row++)
    for (let column = left; column <= right; column++) keys.push((Math.imul(row, 0x9e3779b1) + column) & 0x3fffffff)
  return keys
}

function clamp(degrees: number): number {
  return Math.max(-FARTHEST_DEGREES, Math.min(FARTHEST_DEGREES, degrees))
}
