import { type FileHandle, open, rename } from 'node:fs/promises'
import { join } from 'node:path'
import { Layouts, batchesOf } from '../model/grid/cells.js'
import type { Clock } from '../runtime/clock.js'
import { DiscoError, messageOf } from '../runtime/errors.js'
import type { Log } from '../runtime/log.js'
import { type StoredOf, decodeStoredCells, encodeStoredCells } from '../wire/messages/stored-cells.js'
import type { PeerNode } from './node/peer-node.js'

/**
 * The file is a sequence of blocks. Each is a little-endian u32 length, then that many bytes in the format of
 * wire/messages/stored-cells.ts, which has its own version.
 */
const LENGTH_BYTES = 4
const CELLS_PER_BLOCK = 16
/** The cache is saved this often as well as at shutdown, so that a peer which loses power also comes back warm. */
const SAVE_EVERY_MS = 10 * 60_000

/** Keeps a node's cache in its data folder over a restart. Whatever cannot be read or written costs only a refetch. */
export class CacheFile {
  private readonly path: string
  private readonly storedOf: StoredOf
  private saving = Promise.resolve()
  private savedUsage = ''
  private closing?: Promise<void>
  private cancelTimer = (): void => {}

  constructor(
    folder: string,
    private readonly node: Pick<PeerNode, 'cache' | 'catalog' | 'status'>,
    private readonly clock: Clock,
    private readonly log: Log
  ) {
    this.path = join(folder, 'cache.bin')
    this.storedOf = { dataset: node.catalog.dataset, layouts: new Layouts(node.catalog) }
  }

  /** Restores the cells, which then catch up from their watermarks, and starts the periodic saves. */
  async open(): Promise<void> {
    let file: FileHandle | undefined
    try {
      file = await open(this.path)
      await this.restore(file)
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOENT')
        this.log.warn({ file: this.path, reason: messageOf(error) }, 'the stored cache cannot be read')
    } finally {
      await file?.close()
    }
    this.saveLater()
  }

  /** Only the first call saves. */
  close(): Promise<void> {
    this.cancelTimer()
    return (this.closing ??= this.save())
  }

  private async restore(file: FileHandle): Promise<void> {
    const { size } = await file.stat()
    const read = async (length: number, at: number): Promise<Buffer> => {
      if (at + length > size) throw new DiscoError('invalid', 'it is cut short or damaged')
      return (await file.read(Buffer.alloc(length), 0, length, at)).buffer
    }
    const reasons = new Set<string>()
    for (let at = 0; at < size;) {
      const block = await read((await read(LENGTH_BYTES, at)).readUInt32LE(), at + LENGTH_BYTES)
      if (block.length === 0) throw new DiscoError('invalid', 'it is damaged')
      at += LENGTH_BYTES + block.length
      try {
        const stored = decodeStoredCells(block, this.storedOf, this.clock.now())
        await this.node.cache.insert(stored.held, stored)
      } catch (error) {
        reasons.add(messageOf(error))
      }
    }
    if (reasons.size > 0)
      this.log.warn(
        { file: this.path, reasons: [...reasons] },
        'some stored cells were left out, and will be fetched when asked for'
      )
    this.log.info({ cells: this.node.status().cache.cells }, 'restored the cache')
  }

  private saveLater(): void {
    this.cancelTimer = this.clock.after(SAVE_EVERY_MS, () => {
      this.saveLater()
      if (JSON.stringify(this.node.status().cache) !== this.savedUsage) void this.save()
    })
  }

  private save(): Promise<void> {
    return (this.saving = this.saving
      .then(() => this.write())
      .catch((error: unknown) =>
        this.log.warn({ file: this.path, reason: messageOf(error) }, 'the cache could not be stored')
      ))
  }

  private async write(): Promise<void> {
    const { cache } = this.node
    this.savedUsage = JSON.stringify(this.node.status().cache)
    const file = await open(`${this.path}.new`, 'w', 0o600)
    try {
      for (const description of cache.getDesc().flatMap(whole => batchesOf(whole, CELLS_PER_BLOCK))) {
        const stored = cache.read(description)
        if (stored.held.groups.length === 0) continue
        const block = encodeStoredCells(stored, this.storedOf)
        const length = Buffer.alloc(LENGTH_BYTES)
        length.writeUInt32LE(block.length)
        await file.appendFile(Buffer.concat([length, block]))
      }
      await file.sync()
    } finally {
      await file.close()
    }
    await rename(`${this.path}.new`, this.path)
  }
}
