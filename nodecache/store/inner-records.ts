import type { FeatureId } from '../../model/feature/feature.js'
import type { Pack } from '../../model/feature/pack.js'
import { FeatureRecord, packOf, repack } from '../../model/feature/record.js'
import type { Box } from '../../model/geometry/box.js'
import { verdictAt } from '../../model/geometry/intersects.js'
import type { CellFilter } from './cell-filter.js'
import { type CoarseWindow, coarseBox } from './coarse-boxes.js'
import { REFERENCE_BYTES, idBytes, packBytes, recordBytes, typeBytes } from './footprint.js'
import { packOrder } from './pack-order.js'

const NO_PACK = packOf([])
const NO_SLOT_WORDS = new Int32Array()

/** A query's scan of one cell's pack, as the cell was when the scan began. It may stop and go on. */
export interface Scan {
  readonly slotWords: Int32Array
  readonly window: CoarseWindow
  /** By index in the cell's types. `undefined` if all are wanted. */
  readonly isWanted: readonly boolean[] | undefined
  /** The next slot to test. */
  slot: number
  /** The runs of slots that match: each one's first slot, and the one after its last. */
  readonly bounds: number[]
}

/** A record that a scan moves from slot to slot, for the tests that read nothing else. */
interface Cursor extends FeatureRecord {
  type: string | null
}

/**
 * The features that lie clear of one cell's borders, which are most of what a cache holds. They are kept as columns,
 * and a record is made only when it is needed: that halves their overhead, and leaves the collector little to trace.
 */
export class InnerRecords {
  size: number
  /** The memory that it takes. */
  bytes: number
  readonly pack: Pack
  readonly ids: FeatureId[]
  private readonly types: Array<string | null>
  /**
   * Two numbers a slot. The first is its coarse envelope. The second is twice its index in `types`, plus 1 if it spans
   * its envelope, with all bits inverted once the feature is gone.
   */
  private slotWords: Int32Array
  /** Whether a scan may still be reading `slotWords`, so that a change must copy them first. */
  private isScanned = false
  /** Records added or changed since the pack was made. */
  readonly appended: FeatureRecord[] = []

  /** Told how many bytes its packs' columns have gained, which is then already in `bytes`. */
  onColumns?: (bytes: number) => void

  /** Copies the records, so that the buffers they arrived in can be freed. */
  constructor(records: readonly FeatureRecord[], cell: Box) {
    const sorted = packOrder(records)
    const indexes = new Map<string | null, number>()
    this.size = sorted.length
    this.pack = this.size === 0 ? NO_PACK : packOf(sorted)
    if (this.size > 0) this.pack.owner = this
    this.ids = sorted.map(({ id }) => id)
    this.slotWords = this.size === 0 ? NO_SLOT_WORDS : new Int32Array(2 * this.size)
    sorted.forEach(({ type, spansEnvelope, envelope }, slot) => {
      this.slotWords[2 * slot] = envelope === null ? 0 : coarseBox(envelope, cell)
      this.slotWords[2 * slot + 1] =
        2 * (indexes.get(type) ?? indexes.set(type, indexes.size).size - 1) + Number(spansEnvelope)
    })
    this.types = [...indexes.keys()]
    this.bytes = this.size === 0 ? 0 : packBytes(this.pack)
    for (const id of this.ids) this.bytes += 2 * REFERENCE_BYTES + idBytes(id)
    for (const type of this.types) this.bytes += typeBytes(type)
  }

  columnsGrew(bytes: number): void {
    this.bytes += bytes
    this.onColumns?.(bytes)
  }

  /** Whether the slot's feature has been neither changed nor deleted. */
  isLive(slot: number): boolean {
    return this.slotWords[2 * slot + 1] >= 0
  }

  records(): FeatureRecord[] {
    const records = [...this.appended]
    for (let slot = 0; slot < this.ids.length; slot++)
      if (this.slotWords[2 * slot + 1] >= 0) records.push(this.recordAt(slot))
    return records
  }

  find(id: FeatureId): FeatureRecord | undefined {
    const slot = this.ids.indexOf(id)
    return slot >= 0 && this.slotWords[2 * slot + 1] >= 0
      ? this.recordAt(slot)
      : this.appended.find(record => record.id === id)
  }

  /** Replaces the feature with that id, or deletes it for `null`. A slot that it frees still counts in `bytes`. */
  replace(id: FeatureId, record: FeatureRecord | null): void {
    const { appended } = this
    const old = this.find(id)
    if (old !== undefined) this.size--
    if (old?.pack === this.pack) {
      if (this.isScanned) this.slotWords = this.slotWords.slice()
      this.isScanned = false
      this.slotWords[2 * old.slot + 1] ^= -1
    } else if (old !== undefined) {
      this.bytes -= looseBytes(appended.splice(appended.indexOf(old), 1)[0])
      old.pack.owner = undefined
    }
    if (record === null) return
    appended.push(...repack([record]))
    appended.at(-1)!.pack.owner = this
    this.bytes += looseBytes(appended.at(-1)!)
    this.size++
  }

  /** Later changes do not affect the scan. It leaves out `appended`. */
  beginScan(window: CoarseWindow, wantsType?: (type: string | null) => boolean): Scan {
    this.isScanned = true
    return { slotWords: this.slotWords, window, isWanted: wantsType && this.types.map(wantsType), slot: 0, bounds: [] }
  }

  /**
   * Goes on with a scan for one of the filter's stretches, and tells whether it is complete. If a test throws, the scan
   * stays at that slot.
   */
  advance(scan: Scan, { box, attributes, geometry, isBoxOnly, stretchBytes }: CellFilter): boolean {
    const { slotWords, window, isWanted, bounds } = scan
    const { pack, types } = this
    const { envelopes, offsets } = pack
    const { length } = this.ids
    const cursor: Cursor = new FeatureRecord(0, null, false, pack, 0)
    // The slots that are passed over count towards a stretch of attribute tests, since columns are made for them too.
    const stretchEnd = offsets[scan.slot] + stretchBytes
    let bytesLeft = stretchBytes
    let isInRun = bounds.length % 2 === 1
    for (let { slot } = scan; slot < length; slot++) {
      const coarse = slotWords[2 * slot]
      const typeWord = slotWords[2 * slot + 1]
      let isMatch = window.mayMeet(coarse) && typeWord >= 0 && (isWanted === undefined || isWanted[typeWord >> 1])
      if (isMatch && attributes !== undefined) {
        cursor.slot = scan.slot = slot
        if (offsets[slot] > stretchEnd) return false
        cursor.type = types[typeWord >> 1]
        isMatch = attributes(cursor)
      }
      if (isMatch && geometry !== undefined && !(isBoxOnly && window.surelyHolds(coarse))) {
        const verdict = box && verdictAt(envelopes, 4 * slot, (typeWord & 1) === 1, box)
        if (verdict === false || (verdict === true && isBoxOnly)) isMatch = verdict
        else {
          scan.slot = slot
          if (bytesLeft < 0) return false
          bytesLeft -= offsets[slot + 1] - offsets[slot]
          isMatch = geometry(this.recordAt(slot))
        }
      }
      if (isMatch !== isInRun) bounds.push(slot)
      isInRun = isMatch
    }
    if (isInRun) bounds.push(length)
    scan.slot = length
    return true
  }

  /** Works for a deleted slot too, since a query may have scanned the cell before the deletion. */
  recordAt(slot: number): FeatureRecord {
    const typeWord = Math.max(this.slotWords[2 * slot + 1], ~this.slotWords[2 * slot + 1])
    return new FeatureRecord(this.ids[slot], this.types[typeWord >> 1], (typeWord & 1) === 1, this.pack, slot)
  }
}

function looseBytes(record: FeatureRecord): number {
  return REFERENCE_BYTES + recordBytes(record) + packBytes(record.pack)
}
