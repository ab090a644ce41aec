import type { FeatureId } from '../model/feature.js'
import { type FeatureRecord, type Pack, packRecords } from '../model/record.js'
import { SHARED_ENTRY_BYTES, packBytes, recordBytes } from './footprint.js'
import { shelve, sortByType } from './shelving.js'

interface Entry {
  record: FeatureRecord
  cells: number
}

interface PackUse {
  entries: Entry[]
  liveBytes: number
}

/** One collection's features that cross cell borders: each stored once, for as long as any cell holds it. */
export class SharedRecords {
  bytes = 0
  private readonly entries = new Map<FeatureId, Entry>()
  private readonly packs = new Map<Pack, PackUse>()

  get size (): number {
    return this.entries.size
  }

  /** Counts one more cell for each record, storing those that are new. Returns the stored ones, sorted by type. */
  hold (records: readonly FeatureRecord[]): FeatureRecord[] {
    const added = shelve(records.filter(({ id }) => !this.entries.has(id))).map(record => ({ record, cells: 0 }))
    for (const entry of added) {
      this.entries.set(entry.record.id, entry)
      this.bytes += SHARED_ENTRY_BYTES + recordBytes(entry.record)
    }
    this.addPack(added)
    return sortByType(records).map(({ id }) => {
      const entry = this.entries.get(id)!
      entry.cells++
      return entry.record
    })
  }

  release (records: readonly FeatureRecord[]): void {
    const thinned = new Set<Pack>()
    for (const record of records) {
      if (--this.entries.get(record.id)!.cells > 0) continue
      this.entries.delete(record.id)
      this.bytes -= SHARED_ENTRY_BYTES + recordBytes(record)
      this.packs.get(record.pack)!.liveBytes -= record.byteLength
      thinned.add(record.pack)
    }
    for (const pack of thinned) this.compact(pack)
  }

  /** Moves the survivors out of a pack that is mostly dead, so that one long river does not pin its former cellmates. */
  private compact (pack: Pack): void {
    const { entries, liveBytes } = this.packs.get(pack)!
    if (liveBytes * 4 > pack.bytes.length * 3) return
    this.packs.delete(pack)
    this.bytes -= packBytes(pack)
    const survivors = entries.filter(({ cells }) => cells > 0)
    packRecords(survivors.map(({ record }) => record)).forEach((moved, i) => {
      survivors[i].record.pack = moved.pack
      survivors[i].record.slot = moved.slot
    })
    this.addPack(survivors)
  }

  private addPack (entries: Entry[]): void {
    if (entries.length === 0) return
    const { pack } = entries[0].record
    this.packs.set(pack, { entries, liveBytes: pack.bytes.length })
    this.bytes += packBytes(pack)
  }
}
