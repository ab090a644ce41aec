import Flatbush from 'flatbush'
import { Heap } from '../../runtime/heap.js'
import type { Box } from './box.js'
import { spend } from './steps.js'

const CHILDREN = 4
const HEADER_BYTES = 8

/** Looks at the box whose west, south, east and north start at index `at`. */
export type OfBox<Result> = (boxes: Float64Array, at: number) => Result

/**
 * A Flatbush index with two searches that the library lacks: one that prunes by a test of its own and stops at its
 * first find, and one in the order of any distance. They read the library's stored format, in which the items' boxes
 * come first, then each level above them, and last the root. A node is named by where its box starts.
 */
export class PackedRTree {
  private readonly boxes: Float64Array
  /** For an item's node, the item. For any other, its first child. */
  private readonly indices: Uint16Array | Uint32Array
  /** Where each level's boxes end. */
  private readonly levelEnds: number[]

  /** `leaves` has four numbers an item, for one item or more. */
  constructor(leaves: Float64Array) {
    const index = new Flatbush(leaves.length / 4, CHILDREN)
    for (let at = 0; at < leaves.length; at += 4) index.add(leaves[at], leaves[at + 1], leaves[at + 2], leaves[at + 3])
    index.finish()
    let nodes = index.numItems
    let end = 4 * nodes
    this.levelEnds = [end]
    do this.levelEnds.push((end += 4 * (nodes = Math.ceil(nodes / CHILDREN))))
    while (nodes > 1)
    const data = index.data as ArrayBuffer
    this.boxes = new Float64Array(data, HEADER_BYTES, end)
    this.indices = new index.IndexArrayType(data, HEADER_BYTES + this.boxes.byteLength, end / 4)
  }

  get bytes(): number {
    return this.boxes.buffer.byteLength
  }

  /** Whether `test` holds for an item that overlaps the box. Nodes that `wants` refuses are skipped. */
  some(box: Box, test: (item: number) => boolean, wants?: OfBox<boolean>): boolean {
    return this.someOf(this.boxes.length - 4, this.levelEnds.length - 1, box, test, wants)
  }

  /** Visits items in the order of `boundOf`, while that is below the limit. `visit` returns the new limit. */
  nearestFirst(boundOf: OfBox<number>, limit: number, visit: (item: number) => number): void {
    const { boxes, indices, levelEnds } = this
    const queue = new Heap<{ at: number; level: number; bound: number }>((a, b) => a.bound < b.bound)
    queue.push({ at: boxes.length - 4, level: levelEnds.length - 1, bound: 0 })
    for (let next = queue.pop(); next !== undefined && next.bound < limit; next = queue.pop()) {
      spend(30)
      const first = indices[next.at / 4]
      if (next.level === 0) {
        limit = visit(first)
        continue
      }
      const level = next.level - 1
      for (let at = first; at < first + 4 * CHILDREN && at < levelEnds[level]; at += 4) {
        const bound = boundOf(boxes, at)
        if (bound < limit) queue.push({ at, level, bound })
      }
    }
  }

  /** Searches the siblings that start at `first`. */
  private someOf(
    first: number,
    level: number,
    box: Box,
    test: (item: number) => boolean,
    wants?: OfBox<boolean>
  ): boolean {
    const { boxes, indices } = this
    const end = Math.min(first + 4 * CHILDREN, this.levelEnds[level])
    for (let at = first; at < end; at += 4) {
      const overlaps =
        boxes[at] <= box[2] && boxes[at + 1] <= box[3] && box[0] <= boxes[at + 2] && box[1] <= boxes[at + 3]
      if (!overlaps || wants?.(boxes, at) === false) continue
      spend(2)
      const index = indices[at >> 2]
      if (level === 0 ? test(index) : this.someOf(index, level - 1, box, test, wants)) return true
    }
    return false
  }
}
