import type { FeatureId } from '../../model/feature/feature.js'
import type { Pack } from '../../model/feature/pack.js'
import { FeatureRecord, packOf, repack } from '../../model/feature/record.js'
import type { Matcher } from '../../model/filter/evaluate.js'
import type { Box } from '../../model/geometry/box.js'
import { verdictAt } from '../../model/geometry/intersects.js'
import { type CoarseWindow, coarseBox } from './coarse-boxes.js'
import { REFERENCE_BYTES, idBytes, packBytes, recordBytes, typeBytes } from './footprint.js'
import { packOrder } from './pack-order.js'

const NO_PACK = packOf([])
const NO_SLOT_WORDS = new Int32Array()

/** What a query wants of a cell's features. */
export interface CellFilter {
  /** A box that every match intersects. */
  box: Box
  /** Whether a feature of a wanted type matches as soon as it meets the box. */
  isPlain: boolean
  /** `undefined` if every type that the cell holds is wanted. */
  wantsType: ((type: string | null) => boolean) | undefined
  matches: Matcher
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
  private readonly slotWords: Int32Array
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
    if (old?.pack === this.pack) this.slotWords[2 * old.slot + 1] ^= -1
    else if (old !== undefined) {
      this.bytes -= looseBytes(appended.splice(appended.indexOf(old), 1)[0])
      old.pack.owner = undefined
    }
    if (record === null) return
    appended.push(...repack([record]))
    appended.at(-1)!.pack.owner = this
    this.bytes += looseBytes(appended.at(-1)!)
    this.size++
  }

  /** The runs of the pack's slots that match: each one's first slot, and the one after its last. */
  scan({ box, isPlain, wantsType, matches }: CellFilter, window: CoarseWindow): number[] {
    const {
      slotWords,
      pack: { envelopes },
      ids: { length }
    } = this
    const isWanted = wantsType && this.types.map(wantsType)
    const bounds: number[] = []
    let isInRun = false
    for (let slot = 0; slot < length; slot++) {
      const coarse = slotWords[2 * slot]
      const typeWord = slotWords[2 * slot + 1]
      let isMatch = typeWord >= 0 && (isWanted === undefined || isWanted[typeWord >> 1]) && window.mayMeet(coarse)
      if (isMatch && !(isPlain && window.surelyHolds(coarse))) {
        isMatch =
          (isPlain ? verdictAt(envelopes, 4 * slot, (typeWord & 1) === 1, box) : undefined) ??
          matches(this.recordAt(slot))
      }
      if (isMatch !== isInRun) bounds.push(slot)
      isInRun = isMatch
    }
    if (isInRun) bounds.push(length)
    return bounds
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
