import type { Box } from '../../../model/geometry/box.js'
import type { Job } from '../../../runtime/job.js'
import { ACROSS, APART, type EnvelopeTest, INSIDE, MATCHING, type Verdict } from '../../envelope-test.js'
import type { Sqlite } from '../sqlite.js'

// A node is two 16-bit numbers (in the root the tree's depth, then the count of entries) and its entries. An entry is a
// 64-bit number and four 32-bit floats: west, east, south, north. All are big-endian.
const ROOT = 1
const NODE_HEADER_BYTES = 4
const ENTRY_BYTES = 24
/** SQLite rounds a bound outwards, unless it is too near zero for a 32-bit float. */
const UNDERFLOW = 1e-30

/** An entry of a node. At height 0 it is a feature and `key` is its slot. Above that, `key` is a node's number. */
export interface Entry {
  key: number
  height: number
  /** It holds the envelopes of all the features below. */
  box: Box
}

/** The slots of the features that a search could not rule out. */
export interface Candidates {
  /** The envelope test says that these match. */
  matching: number[]
  undecided: number[]
}

/**
 * Reads the nodes of SQLite's R*Tree from the table in which it keeps them. Its own search takes only a box, has no
 * order of distance, and cannot be paused. Use it inside a read transaction.
 */
export class RTree {
  private readonly nodes: string

  constructor(
    private readonly sqlite: Sqlite,
    table: number
  ) {
    this.nodes = `boxes_${table}_node`
  }

  /** The entries of the root. */
  top(): Entry[] {
    const bytes = this.sqlite.value(`SELECT data FROM ${this.nodes} WHERE nodeno = ${ROOT}`) as Buffer
    return entriesOf(bytes, 1, bytes.readUInt16BE(0))
  }

  /** The entries of some nodes of one height. */
  below(parents: readonly Entry[]): Entry[] {
    return entriesOf(this.read(parents), parents.length, parents[0].height - 1)
  }

  /** `null` if there are more than `maxSlots`. */
  async search(test: EnvelopeTest, maxSlots: number, job: Job): Promise<Candidates | null> {
    const found: Candidates = { matching: [], undecided: [] }
    const pending: Array<[parents: Entry[], verdict: Verdict]> = []
    const sortOut = async (entries: Entry[], inherited: Verdict): Promise<void> => {
      const nodes: Entry[][] = [[], [], [], []]
      for (const entry of entries) {
        if (inherited === ACROSS && job.isDue) await job.pause()
        const verdict = inherited === ACROSS ? test(entry.box) : inherited
        if (entry.height > 0) nodes[verdict].push(entry)
        else if (verdict !== APART) (verdict === MATCHING ? found.matching : found.undecided).push(entry.key)
      }
      for (const verdict of [ACROSS, INSIDE, MATCHING]) {
        // Each group of nodes is one read. A group of nodes above the leaves would have thousands of nodes below it.
        const groups = nodes[verdict][0]?.height > 1 ? nodes[verdict].map(node => [node]) : [nodes[verdict]]
        for (const group of groups) if (group.length > 0) pending.push([group, verdict])
      }
    }
    await sortOut(this.top(), ACROSS)
    for (let next; found.matching.length + found.undecided.length <= maxSlots;) {
      if ((next = pending.pop()) === undefined) return found
      if (job.isDue) await job.pause()
      const [parents, verdict] = next
      if (verdict === ACROSS || parents[0].height > 1) await sortOut(this.below(parents), verdict)
      else {
        const slots = verdict === MATCHING ? found.matching : found.undecided
        forEachEntry(this.read(parents), parents.length, key => slots.push(key))
      }
    }
    return null
  }

  private read(nodes: readonly Entry[]): Buffer {
    return this.sqlite.value(
      `SELECT CAST(group_concat(data, '') AS BLOB) FROM json_each(?) CROSS JOIN ${this.nodes} ON nodeno = value`,
      [`[${nodes.map(({ key }) => key).join()}]`]
    ) as Buffer
  }
}

function entriesOf(bytes: Buffer, nodeCount: number, height: number): Entry[] {
  const entries: Entry[] = []
  forEachEntry(bytes, nodeCount, (key, view, at) => {
    const box: Box = [
      view.getFloat32(at) - UNDERFLOW,
      view.getFloat32(at + 8) - UNDERFLOW,
      view.getFloat32(at + 4) + UNDERFLOW,
      view.getFloat32(at + 12) + UNDERFLOW
    ]
    entries.push({ key, height, box })
  })
  return entries
}

/** All the nodes of a tree have one size. */
function forEachEntry(
  bytes: Buffer,
  nodeCount: number,
  visit: (key: number, view: DataView, boundsAt: number) => void
): void {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  for (let node = 0; node < bytes.length; node += bytes.length / nodeCount) {
    const end = node + NODE_HEADER_BYTES + view.getUint16(node + 2) * ENTRY_BYTES
    for (let at = node + NODE_HEADER_BYTES; at < end; at += ENTRY_BYTES)
      visit(view.getUint32(at) * 2 ** 32 + view.getUint32(at + 4), view, at + 8)
  }
}
