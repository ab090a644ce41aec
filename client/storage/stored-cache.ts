import { digestOf, hashOf } from '../../model/feature/version.js'
import { batchesOf } from '../../model/grid/cells.js'
import type { Watermark } from '../../model/query/freshness.js'
import type { Clock } from '../../runtime/clock.js'
import { type StoredCells, decodeStoredCells, encodeStoredCells } from '../../wire/messages/stored-cells.js'
import type { Replica } from '../cache/replica.js'
import type { VersionedStorage } from './versioned-storage.js'

const SAVE_DELAY_MS = 2000
const PARALLEL_READS = 64

/**
 * For each saved cell, a fingerprint of its content and its latest watermark. These are saved together, under the key
 * `stamps`, so that a cell is not written again when only its watermark has advanced.
 */
type Watermarks = Record<string, [fingerprint: string, watermark: Watermark] | undefined>

/** Saves the cache's cells to storage, one under each key, and restores them when the app starts. */
export class StoredCache {
  /** The fingerprint of what each key holds. */
  private readonly fingerprints = new Map<string, string>()
  private saving = Promise.resolve()
  private isSaveScheduled = false

  constructor(
    private readonly storage: VersionedStorage,
    private readonly clock: Clock,
    private readonly replica: () => Replica | undefined
  ) {}

  /**
   * Restored cells catch up from their watermarks: by the change log if it reaches back that far, or else by digests.
   */
  async restore(allKeys: readonly string[]): Promise<void> {
    const { storage, fingerprints } = this
    const replica = this.replica()
    const keys = allKeys.filter(key => key.startsWith('cell'))
    for (const key of keys) fingerprints.set(key, '')
    if (replica === undefined) return
    const context = { dataset: replica.catalog.dataset, layouts: replica.layouts }
    const watermarks = await storage.readJson<Watermarks>('stamps')
    const nowMs = this.clock.now()
    while (keys.length > 0) {
      await Promise.all(
        keys.splice(0, PARALLEL_READS).map(async key => {
          const cell = await storage.read(key, bytes => decodeStoredCells(bytes, context, nowMs))
          if (cell === undefined) return
          const [fingerprint, watermark] = watermarks?.[key] ?? []
          fingerprints.set(key, fingerprintOf(cell, context.dataset))
          if (fingerprint === fingerprints.get(key) && watermark!.asOfMs <= nowMs) cell.watermark = watermark!
          await replica.cache.insert(cell.held, cell)
        })
      )
      replica.trim()
    }
  }

  saveSoon(): void {
    if (this.isSaveScheduled) return
    this.isSaveScheduled = true
    this.clock.after(SAVE_DELAY_MS, () => {
      this.isSaveScheduled = false
      void this.save()
    })
  }

  save(): Promise<void> {
    return (this.saving = this.saving.then(() => this.write()))
  }

  /** Deletes the saved cells, to free space in the storage. They stay in memory. */
  clear(): Promise<void> {
    return (this.saving = this.saving.then(() => this.deleteAllBut({})))
  }

  private async write(): Promise<void> {
    const { storage, fingerprints } = this
    const replica = this.replica()
    if (replica === undefined || !storage.exists) return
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
      if (fingerprints.get(key) !== watermarks[key][0]) changed.set(key, cell)
    }
    await this.deleteAllBut(watermarks)
    for (const [key, cell] of changed) {
      if (!(await storage.write(key, encodeStoredCells(cell, { dataset, layouts })))) return
      fingerprints.set(key, watermarks[key]![0])
    }
    await storage.writeJson('stamps', watermarks)
  }

  private async deleteAllBut(kept: Watermarks): Promise<void> {
    for (const key of [...this.fingerprints.keys()])
      if (!(key in kept) && this.fingerprints.delete(key)) await this.storage.delete(key)
  }
}

function fingerprintOf({ held, records }: StoredCells, dataset: string): string {
  return digestOf(records) + hashOf(new TextEncoder().encode(JSON.stringify([dataset, held.groups[0].types])))
}
