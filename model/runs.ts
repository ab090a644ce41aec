import type { FeatureRecord, Pack } from './record.js'

/** Features as runs of neighbours in their packs, which is all it takes to measure, hash and copy them. */
export class Runs {
  count = 0
  /** What `copyTo` writes. */
  byteLength = 0
  readonly packs: Pack[] = []
  /** For each run, its first slot and the one after its last. */
  readonly bounds: number[] = []

  add (pack: Pack, start: number, end: number): void {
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

  addRecords (records: readonly FeatureRecord[]): this {
    for (const { pack, slot } of records) this.add(pack, slot, slot + 1)
    return this
  }

  /** Writes each feature's GeoJSON and a comma. Returns the end offset. */
  copyTo (target: Uint8Array, offset: number): number {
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

/** A page, or something that holds one. */
interface Holder {
  records: FeatureRecord[]
}

/** Runs that can make their records. */
export interface Found {
  runs: Runs
  records: () => FeatureRecord[]
}

const FOUND = Symbol('found')
const RECORDS = { enumerable: true, get (this: { [FOUND]: Found }) { return this[FOUND].records() } }

/**
 * Gives the fields `records` that are made only if they are read: making them would be a quarter of a large hit's work.
 * A copy of the result has the records and not the runs, so it may be given other records.
 */
export function withFound<Fields extends object> (fields: Fields, found: Found): Fields & Holder {
  return Object.defineProperty(Object.defineProperty(fields, FOUND, { value: found }), 'records', RECORDS) as Fields & Holder
}

/** Gives the fields another page's records, without making them. */
export function withRecordsOf<Fields extends object> (fields: Fields, page: Holder & { [FOUND]?: Found }): Fields & Holder {
  return page[FOUND] === undefined ? { ...fields, records: page.records } : withFound(fields, page[FOUND])
}

export function runsOf (page: Holder & { [FOUND]?: Found }): Runs {
  return page[FOUND]?.runs ?? new Runs().addRecords(page.records)
}

export function countOf (page: Holder & { [FOUND]?: Found }): number {
  return page[FOUND]?.runs.count ?? page.records.length
}
