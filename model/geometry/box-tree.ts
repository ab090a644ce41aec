import { Heap } from '../../runtime/heap.js'
import type { Box } from './box.js'
import { spend } from './steps.js'

const CHILDREN = 4
/** A sort key holds a place on the Z-order curve above an item's index, which is less than this. */
const MAX_ITEMS = 2 ** 28
const CURVE_BITS = 12

/** Looks at the box whose west, south, east and north start at index `at`. */
export type OfBox<Result> = (boxes: Float64Array, at: number) => Result

/**
 * A static R-tree, laid out like a heap: the children of node `i` start at `4i + 1`, and the last nodes are the items.
 * Flatbush is not used, since a search here prunes by tests of its own (distance on the sphere, another geometry's
 * edges), stops at its first find, and must not allocate.
 */
export class BoxTree {
  private readonly boxes: Float64Array
  private readonly items: Int32Array
  private readonly firstLeaf: number

  /** `leaves` has four numbers an item, for one item or more. `areInOrder` says that neighbours in it lie together. */
  constructor(leaves: Float64Array, envelope: Box, areInOrder: boolean) {
    const count = leaves.length / 4
    const firstLeaf = (this.firstLeaf = Math.ceil((count - 1) / (CHILDREN - 1)))
    const boxes = (this.boxes = new Float64Array(4 * (firstLeaf + count)))
    const keys = areInOrder ? undefined : curveKeys(leaves, envelope).sort()
    this.items = new Int32Array(count)
    for (let i = 0; i < count; i++) {
      const item = (this.items[i] = keys === undefined ? i : keys[i] % MAX_ITEMS)
      for (let side = 0; side < 4; side++) boxes[4 * (firstLeaf + i) + side] = leaves[4 * item + side]
    }
    for (let node = firstLeaf - 1; node >= 0; node--) {
      const first = 4 * (CHILDREN * node + 1)
      const end = Math.min(first + 4 * CHILDREN, boxes.length)
      for (let side = 0; side < 4; side++) {
        let limit = boxes[first + side]
        for (let at = first + 4 + side; at < end; at += 4) if (boxes[at] < limit === side < 2) limit = boxes[at]
        boxes[4 * node + side] = limit
      }
    }
  }

  get bytes(): number {
    return this.boxes.byteLength + this.items.byteLength
  }

  /** Whether `test` holds for an item that overlaps the box. Nodes that `wants` refuses are skipped. */
  some(box: Box, test: (item: number) => boolean, wants?: OfBox<boolean>): boolean {
    const { boxes, items, firstLeaf } = this
    const last = firstLeaf + items.length - 1
    for (let node = 0; ; node++) {
      for (let at = 4 * node; ; at = 4 * node) {
        const overlaps =
          boxes[at] <= box[2] && boxes[at + 1] <= box[3] && box[0] <= boxes[at + 2] && box[1] <= boxes[at + 3]
        if (!overlaps || wants?.(boxes, at) === false) break
        spend(2)
        if (node >= firstLeaf) {
          if (test(items[node - firstLeaf])) return true
          break
        }
        node = CHILDREN * node + 1
      }
      // Climbs until there is a next sibling.
      while (node > 0 && (node % CHILDREN === 0 || node === last)) node = ((node - 1) / CHILDREN) | 0
      if (node === 0) return false
    }
  }

  /** Visits items in the order of `boundOf`, while that is below the limit. `visit` returns the new limit. */
  nearestFirst(boundOf: OfBox<number>, limit: number, visit: (item: number) => number): void {
    const { boxes, items, firstLeaf } = this
    const queue = new Heap<{ node: number; bound: number }>((a, b) => a.bound < b.bound)
    queue.push({ node: 0, bound: 0 })
    for (let next = queue.pop(); next !== undefined && next.bound < limit; next = queue.pop()) {
      spend(30)
      if (next.node >= firstLeaf) {
        limit = visit(items[next.node - firstLeaf])
        continue
      }
      const first = CHILDREN * next.node + 1
      for (let node = first; node < first + CHILDREN && 4 * node < boxes.length; node++) {
        const bound = boundOf(boxes, 4 * node)
        if (bound < limit) queue.push({ node, bound })
      }
    }
  }
}

function curveKeys(leaves: Float64Array, [west, south, east, north]: Box): Float64Array {
  const scale = (2 ** CURVE_BITS - 1) / Math.max(east - west, north - south)
  const keys = new Float64Array(leaves.length / 4)
  for (let item = 0; item < keys.length; item++) {
    const place = spread((leaves[4 * item] - west) * scale) | (spread((leaves[4 * item + 1] - south) * scale) << 1)
    keys[item] = place * MAX_ITEMS + item
  }
  return keys
}

/** Puts a zero between every two bits. */
function spread(bits: number): number {
  bits = (bits | (bits << 8)) & 0x00ff00ff
  bits = (bits | (bits << 4)) & 0x0f0f0f0f
  bits = (bits | (bits << 2)) & 0x33333333
  return (bits | (bits << 1)) & 0x55555555
}
