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
const NO_TRAITS = new Int32Array()

/** What a query wants of a cell's features. */
export interface Sieve {
  /** Every match meets it. */
  box: Box
  /** Whether a feature of a wanted type matches as soon as it meets the box. */
  isPlain: boolean
  /** Left out if all that the cell holds are. */
  wantsType: ((type: string | null) => boolean) | undefined
  matches: Matcher
}

/**
 * The features that lie clear of one cell's borders, which are most of what a cache holds. They are kept as columns,
 * and a record is made only when it is needed: that halves their overhead, and leaves the collector little to trace.
 */
export class InnerRecords {
  size: number
  /** In memory. */
  bytes: number
  readonly pack: Pack
  readonly ids: FeatureId[]
  private readonly types: Array<string | null>
  /**
   * Two numbers a slot. The first is its coarse envelope. The second is twice its index in `types`, plus 1 if it spans
   * its envelope, with all bits inverted once the feature is gone.
   */
  private readonly traits: Int32Array
  /** Those put in since the pack was made. */
  readonly later: FeatureRecord[] = []

  /** It holds on to nothing of the buffers that the records arrived in. */
  constructor(records: readonly FeatureRecord[], cell: Box) {
    const sorted = packOrder(records)
    const indexes = new Map<string | null, number>()
    this.size = sorted.length
    this.pack = this.size === 0 ? NO_PACK : packOf(sorted)
    this.ids = sorted.map(({ id }) => id)
    this.traits = this.size === 0 ? NO_TRAITS : new Int32Array(2 * this.size)
    sorted.forEach(({ type, spansEnvelope, envelope }, slot) => {
      this.traits[2 * slot] = coarseBox(envelope!, cell)
      this.traits[2 * slot + 1] =
        2 * (indexes.get(type) ?? indexes.set(type, indexes.size).size - 1) + Number(spansEnvelope)
    })
    this.types = [...indexes.keys()]
    this.bytes = this.size === 0 ? 0 : packBytes(this.pack)
    for (const id of this.ids) this.bytes += 2 * REFERENCE_BYTES + idBytes(id)
    for (const type of this.types) this.bytes += typeBytes(type)
  }

  records(): FeatureRecord[] {
    const records = [...this.later]
    for (let slot = 0; slot < this.ids.length; slot++)
      if (this.traits[2 * slot + 1] >= 0) records.push(this.recordAt(slot))
    return records
  }

  find(id: FeatureId): FeatureRecord | undefined {
    const slot = this.ids.indexOf(id)
    return slot >= 0 && this.traits[2 * slot + 1] >= 0
      ? this.recordAt(slot)
      : this.later.find(record => record.id === id)
  }

  /**
   * Puts the record, or nothing, in place of the feature with that id. What leaves the pack still counts in `bytes`.
   */
  replace(id: FeatureId, record: FeatureRecord | null): void {
    const { later } = this
    const old = this.find(id)
    if (old !== undefined) this.size--
    if (old?.pack === this.pack) this.traits[2 * old.slot + 1] ^= -1
    else if (old !== undefined) this.bytes -= looseBytes(later.splice(later.indexOf(old), 1)[0])
    if (record === null) return
    later.push(...repack([record]))
    this.bytes += looseBytes(later.at(-1)!)
    this.size++
  }

  /** The runs of the pack's slots that match: each one's first slot, and the one after its last. */
  sift({ box, isPlain, wantsType, matches }: Sieve, window: CoarseWindow): number[] {
    const {
      traits,
      pack: { envelopes },
      ids: { length }
    } = this
    const isWanted = wantsType && this.types.map(wantsType)
    const bounds: number[] = []
    let isInRun = false
    for (let slot = 0; slot < length; slot++) {
      const coarse = traits[2 * slot]
      const trait = traits[2 * slot + 1]
      let isMatch = trait >= 0 && (isWanted === undefined || isWanted[trait >> 1]) && window.mayMeet(coarse)
      if (isMatch && !(isPlain && window.surelyHolds(coarse))) {
        isMatch =
          (isPlain ? verdictAt(envelopes, 4 * slot, (trait & 1) === 1, box) : undefined) ?? matches(this.recordAt(slot))
      }
      if (isMatch !== isInRun) bounds.push(slot)
      isInRun = isMatch
    }
    if (isInRun) bounds.push(length)
    return bounds
  }

  /** Even of a feature that is gone, since an answer may have been sifted before it went. */
  recordAt(slot: number): FeatureRecord {
    const trait = Math.max(this.traits[2 * slot + 1], ~this.traits[2 * slot + 1])
    return new FeatureRecord(this.ids[slot], this.types[trait >> 1], (trait & 1) === 1, this.pack, slot)
  }
}

function looseBytes(record: FeatureRecord): number {
  return REFERENCE_BYTES + recordBytes(record) + packBytes(record.pack)
}
