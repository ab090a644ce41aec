import { type Box, boxUnion, boxesIntersect } from './box.js'

const LEAF_SIZE = 8

/** A fixed set of boxes, halved again and again across its longer side. Flatbush would do, but adds 3 KB to the SDK. */
export class BoxTree<Item> {
  private readonly envelope: Box
  private readonly halves?: Array<BoxTree<Item>>

  /** There must be at least one. */
  constructor(private readonly entries: Array<[Box, Item]>) {
    const [west, south, east, north] = (this.envelope = entries.map(([box]) => box).reduce(boxUnion))
    if (entries.length <= LEAF_SIZE) return
    const axis = east - west > north - south ? 0 : 1
    entries.sort(([a], [b]) => a[axis] + a[axis + 2] - b[axis] - b[axis + 2])
    this.halves = [new BoxTree(entries.splice(entries.length >> 1)), new BoxTree(entries.splice(0))]
  }

  /** The items whose boxes touch this one. */
  search(box: Box, found: Item[] = []): Item[] {
    if (!boxesIntersect(this.envelope, box)) return found
    for (const half of this.halves ?? []) half.search(box, found)
    for (const entry of this.entries) if (boxesIntersect(entry[0], box)) found.push(entry[1])
    return found
  }
}
