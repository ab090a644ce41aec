import { digestOf, hashOf } from '../../model/feature/version.js'
import { batchesOf } from '../../model/grid/cells.js'
import type { Watermark } from '../../model/query/freshness.js'
import type { Clock } from '../../runtime/clock.js'
import { type StoredCells, decodeStoredCells, encodeStoredCells } from '../../wire/messages/stored-cells.js'
import type { Replica } from '../cache/replica.js'
import type { VersionedStorage } from './versioned-storage.js'

const SAVE_DELAY_MS = 2000
const READS_AT_ONCE = 64

/**
 * For each stored cell, its content's fingerprint and its latest stamp. So a cell that stays the same is not stored
 * again.
 */
type Watermarks = Record<string, [fingerprint: string, watermark: Watermark] | undefined>

/** Keeps the cache's cells on the shelf, one under each key. */
export class StoredCache {
  /** The fingerprint of what each key holds. */
  private readonly stored = new Map<string, string>()
  private saving = Promise.resolve()
  private isDue = false

  constructor(
    private readonly shelf: VersionedStorage,
    private readonly clock: Clock,
    private readonly replica: () => Replica | undefined
  ) {}

  /** The cells catch up from their stamps: by the log if it reaches back that far, and else by digests. */
  async restore(allKeys: readonly string[]): Promise<void> {
    const { shelf, stored } = this
    const replica = this.replica()
    const keys = allKeys.filter(key => key.startsWith('cell'))
    for (const key of keys) stored.set(key, '')
    if (replica === undefined) return
    const of = { dataset: replica.catalog.dataset, layouts: replica.layouts }
    const watermarks = await shelf.readJson<Watermarks>('stamps')
    const nowMs = this.clock.now()
    while (keys.length > 0) {
      await Promise.all(
        keys.splice(0, READS_AT_ONCE).map(async key => {
          const cell = await shelf.read(key, bytes => decodeStoredCells(bytes, of, nowMs))
          if (cell === undefined) return
          const [fingerprint, watermark] = watermarks?.[key] ?? []
          stored.set(key, fingerprintOf(cell, of.dataset))
          if (fingerprint === stored.get(key) && watermark!.asOfMs <= nowMs) cell.watermark = watermark!
          replica.cache.insert(cell.held, cell)
        })
      )
      replica.trim()
    }
  }

  saveSoon(): void {
    if (this.isDue) return
    this.isDue = true
    this.clock.after(SAVE_DELAY_MS, () => {
      this.isDue = false
      void this.save()
    })
  }

  save(): Promise<void> {
    return (this.saving = this.saving.then(() => this.write()))
  }

  /** Gives up the room that the cells take. They stay in memory. */
  clear(): Promise<void> {
    return (this.saving = this.saving.then(() => this.deleteAllBut({})))
  }

  private async write(): Promise<void> {
    const { shelf, stored } = this
    const replica = this.replica()
    if (replica === undefined || !shelf.exists) return
    const {
      cache,
      layouts,
      catalog: { dataset }
    } = replica
    const watermarks: Watermarks = {}
    const changed = new Map<string, StoredCells>()
    for (const description of cache.getDesc().flatMap(whole => batchesOf(whole, 1))) {
      const key = `cell ${description.groups[0].cells[0]} ${description.collection}`
      const cell = cache.read(description)
      watermarks[key] = [fingerprintOf(cell, dataset), cell.watermark]
      if (stored.get(key) !== watermarks[key][0]) changed.set(key, cell)
    }
    await this.deleteAllBut(watermarks)
    for (const [key, cell] of changed) {
      if (!(await shelf.write(key, encodeStoredCells(cell, { dataset, layouts })))) return
      stored.set(key, watermarks[key]![0])
    }
    await shelf.writeJson('stamps', watermarks)
  }

  private async deleteAllBut(kept: Watermarks): Promise<void> {
    for (const key of [...this.stored.keys()])
      if (!(key in kept) && this.stored.delete(key)) await this.shelf.delete(key)
  }
}

function fingerprintOf({ held, records }: StoredCells, dataset: string): string {
  return digestOf(records) + hashOf(new TextEncoder().encode(JSON.stringify([dataset, held.groups[0].types])))
}
