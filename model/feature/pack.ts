/** The GeoJSON and envelopes of several features, side by side. Never changed once made. */
export interface Pack {
  /** Each feature's GeoJSON followed by a comma, so that neighbours can be copied into an answer as one run. */
  readonly bytes: Uint8Array
  /** Slot `i` is `bytes[offsets[i] .. offsets[i + 1]]`. */
  readonly offsets: Uint32Array
  /** Four numbers a slot; NaN for a null or empty geometry. */
  readonly envelopes: Float64Array
  /** Two numbers a slot, which `version.ts` fills in when first asked. */
  hashes?: Int32Array
  /** What has been derived from the features so far, by name. See `columnOf`. */
  columns?: Map<string, Column>
  /** Set while a cache holds the pack. It is told how many bytes the columns have gained or lost. */
  owner?: { columnsGrew: (bytes: number) => void }
}

/** Something derived from all of a pack's features, such as one property's values. */
export interface Column {
  /** The memory that it takes. */
  readonly bytes: number
}

/** Where one feature's bytes lie. */
export interface PackSlot {
  pack: Pack
  slot: number
}

/** A list of features, as runs of adjacent slots in packs. It can be measured, hashed and copied without records. */
export class Runs {
  count = 0
  /** How many bytes `copyTo` writes. */
  byteLength = 0
  readonly packs: Pack[] = []
  /** For each run, its first slot and the one after its last. */
  readonly bounds: number[] = []

  add(pack: Pack, start: number, end: number): void {
    const { packs, bounds } = this
    this.count += end - start
    this.byteLength += pack.offsets[end] - pack.offsets[start]
    if (packs.length > 0 && packs[packs.length - 1] === pack && bounds[bounds.length - 1] === start) {
      bounds[bounds.length - 1] = end
    } else {
      packs.push(pack)
      bounds.push(start, end)
    }
  }

  addRecords(records: readonly PackSlot[]): this {
    for (const { pack, slot } of records) this.add(pack, slot, slot + 1)
    return this
  }

  /** Writes each feature's GeoJSON and a comma. Returns the end offset. */
  copyTo(target: Uint8Array, offset: number): number {
    const { packs, bounds } = this
    for (let i = 0; i < packs.length; i++) {
      const { bytes, offsets } = packs[i]
      const run = bytes.subarray(offsets[bounds[2 * i]], offsets[bounds[2 * i + 1]])
      target.set(run, offset)
      offset += run.length
    }
    return offset
  }
}
