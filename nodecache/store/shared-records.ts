import type { FeatureId } from '../../model/feature/feature.js'
import type { Pack } from '../../model/feature/pack.js'
import { type FeatureRecord, repack } from '../../model/feature/record.js'
import { versionOf } from '../../model/feature/version.js'
import { areEqual } from '../../runtime/bytes.js'
import { SHARED_ENTRY_BYTES, packBytes, recordBytes } from './footprint.js'
import { packOrder } from './pack-order.js'

const LARGE_BYTES = 2048

interface Entry {
  record: FeatureRecord
  cells: number
  /** Another version of the feature, held by cells that are ahead or behind. */
  other: Entry | undefined
}

interface PackUse {
  entries: Entry[]
  liveBytes: number
}

/** One collection's features that cross cell borders: each version stored once, for as long as any cell holds it. */
export class SharedRecords {
  bytes = 0
  size = 0
  private readonly entries = new Map<FeatureId, Entry>()
  private readonly packs = new Map<Pack, PackUse>()

  /** `onColumns` is told how many bytes the packs' columns have gained, which is then already in `bytes`. */
  constructor(private readonly onColumns: (bytes: number) => void) {}

  columnsGrew(bytes: number): void {
    this.bytes += bytes
    this.onColumns(bytes)
  }

  /** Counts one more cell for each record, storing those that are new. Returns the stored ones, in pack order. */
  hold(records: readonly FeatureRecord[]): FeatureRecord[] {
    const sorted = packOrder(records)
    const known = sorted.map(record => this.entryOf(record))
    const added = repack(sorted.filter((_, i) => known[i] === undefined)).map(record => ({
      record,
      cells: 0,
      other: this.entries.get(record.id)
    }))
    for (const entry of added) {
      this.entries.set(entry.record.id, entry)
      this.bytes += SHARED_ENTRY_BYTES + recordBytes(entry.record)
    }
    this.size += added.length
    this.addPack(added)
    return sorted.map(({ id }, i) => {
      const entry = known[i] ?? this.entries.get(id)!
      entry.cells++
      return entry.record
    })
  }

  release(records: readonly FeatureRecord[]): void {
    const thinned = new Set<Pack>()
    for (const record of records) {
      const entry = this.entryOf(record)!
      if (--entry.cells > 0) continue
      this.unlink(entry)
      this.size--
      this.bytes -= SHARED_ENTRY_BYTES + recordBytes(record)
      this.packs.get(record.pack)!.liveBytes -= record.byteLength
      thinned.add(record.pack)
    }
    for (const pack of thinned) this.compact(pack)
  }

  private entryOf(record: FeatureRecord): Entry | undefined {
    let entry = this.entries.get(record.id)
    while (entry !== undefined && entry.record !== record && !isSameVersion(entry.record, record)) entry = entry.other
    return entry
  }

  private unlink(entry: Entry): void {
    const { id } = entry.record
    let before = this.entries.get(id)!
    if (before !== entry) {
      while (before.other !== entry) before = before.other!
      before.other = entry.other
    } else if (entry.other === undefined) {
      this.entries.delete(id)
    } else {
      this.entries.set(id, entry.other)
    }
  }

  /**
   * Repacks the live records once a quarter of a pack is dead, so that a long-lived feature does not pin the whole
   * pack.
   */
  private compact(pack: Pack): void {
    const { entries, liveBytes } = this.packs.get(pack)!
    if (liveBytes * 4 > pack.bytes.length * 3) return
    this.packs.delete(pack)
    pack.owner = undefined
    this.bytes -= packBytes(pack)
    const survivors = entries.filter(({ cells }) => cells > 0)
    repack(survivors.map(({ record }) => record)).forEach((moved, i) => {
      survivors[i].record.pack = moved.pack
      survivors[i].record.slot = moved.slot
    })
    this.addPack(survivors)
  }

  private addPack(entries: Entry[]): void {
    if (entries.length === 0) return
    const { pack } = entries[0].record
    pack.owner = this
    this.packs.set(pack, { entries, liveBytes: pack.bytes.length })
    this.bytes += packBytes(pack)
  }
}

/**
 * A large feature is looked up once for each of its cells. Its version is worked out only once, unlike a comparison.
 */
function isSameVersion(a: FeatureRecord, b: FeatureRecord): boolean {
  if (a.byteLength !== b.byteLength) return false
  return a.byteLength < LARGE_BYTES ? areEqual(a.json, b.json) : versionOf(a) === versionOf(b)
}
