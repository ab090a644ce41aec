import { createHash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { mkdir, mkdtemp, open, readdir, realpath, rename, rm } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { DiscoError } from '../../runtime/errors.js'
import type { Log } from '../../runtime/log.js'
import { collectionNameOf } from '../files/input-file.js'
import { type Manifest, STORE_VERSION } from './schema.js'
import { Sqlite, connectToStore, sqliteCodeOf } from './sqlite.js'

export const SCRATCH_STORE_NAME = 'store.sqlite'
const STORE_NAME = /^store-(\d+)\.sqlite$/
/**
 * A file with this suffix lies beside a store that was ever opened for writing. Each writer holds a shared lock on it.
 */
const WRITERS_SUFFIX = '-writers'
const SCRATCH_PREFIX = 'import-'
const LOCK_POLL_MS = 50
/** A folder's name ends with this many digits of the hash of the source file's path. */
const HASH_DIGITS = 12

export interface OpenedStore {
  sqlite: Sqlite
  manifest: Manifest
}

/**
 * The folder that holds one file's store, locked against every other process until `unlock`. Each import takes the next
 * number, since SQLite finds a write-ahead log by name and a running peer may still be reading the earlier store.
 */
export class StoreFolder {
  private constructor(
    private readonly path: string,
    private readonly lock: Sqlite,
    private generation: number
  ) {}

  get storePath(): string {
    return this.pathOf(this.generation)
  }

  /** The lock is SQLite's own, which the system releases however a process ends. */
  static async lock(dataDir: string, file: string, log: Log, signal?: AbortSignal): Promise<StoreFolder> {
    const name = collectionNameOf(file)
      .replace(/[^\w-]/g, '_')
      .slice(0, 40)
    const path = resolve(
      dataDir,
      'stores',
      `${name}-${createHash('sha256')
        .update(await realpath(file))
        .digest('hex')
        .slice(0, HASH_DIGITS)}`
    )
    await mkdir(path, { recursive: true })
    const lock = new Sqlite(join(path, 'lock'))
    try {
      for (let attempt = 0; !tryLock(lock, 'IMMEDIATE'); attempt++) {
        if (attempt === 10) log.info({ file }, 'waiting for another process to import the file')
        await setTimeout(LOCK_POLL_MS)
        signal?.throwIfAborted()
      }
      const entries = await readdir(path)
      for (const entry of entries) if (entry.startsWith(SCRATCH_PREFIX)) await removeScratch(join(path, entry))
      return new StoreFolder(path, lock, Math.max(0, ...entries.map(entry => Number(STORE_NAME.exec(entry)?.[1] ?? 0))))
    } catch (error) {
      lock.close()
      throw error
    }
  }

  unlock(): void {
    this.lock.close()
  }

  get wasEverWritable(): boolean {
    return existsSync(this.storePath + WRITERS_SUFFIX)
  }

  /**
   * The folders of other source files with the same name whose stores were ever writable. Moving a source file leaves
   * such a folder behind, perhaps with writes in it. Empty once this folder has a store.
   */
  async writableFoldersOfSameName(): Promise<string[]> {
    if (this.generation > 0) return []
    const stemOf = (name: string): string => name.slice(0, -HASH_DIGITS)
    const stores = dirname(this.path)
    const folders: string[] = []
    for (const name of await readdir(stores)) {
      if (stemOf(name) !== stemOf(basename(this.path))) continue
      // Another user's folder may be closed to us.
      const entries = await readdir(join(stores, name)).catch(() => [])
      if (entries.some(entry => entry.endsWith(WRITERS_SUFFIX))) folders.push(join(stores, name))
    }
    return folders
  }

  /** Whether a running peer has the store open for writing. No new writer can start while the folder is locked. */
  hasWriters(): boolean {
    if (!this.wasEverWritable) return false
    const writers = new Sqlite(this.storePath + WRITERS_SUFFIX)
    try {
      return !tryLock(writers, 'EXCLUSIVE')
    } finally {
      writers.close()
    }
  }

  /** Takes a writer's shared lock, which lasts until the caller closes the returned connection. */
  lockForWriting(): Sqlite {
    const writers = new Sqlite(this.storePath + WRITERS_SUFFIX)
    // SQLite takes no effective lock on an empty file, so give it some content.
    if (writers.value('PRAGMA user_version') === 0n) writers.exec('PRAGMA user_version = 1')
    writers.begin()
    writers.value('SELECT count(*) FROM sqlite_schema')
    return writers
  }

  /** `undefined` if there is no store, or an older or damaged one. */
  openStore(): OpenedStore | undefined {
    if (!existsSync(this.storePath)) return undefined
    const sqlite = connectToStore(this.storePath)
    try {
      const version = Number(sqlite.value('PRAGMA user_version'))
      if (version > STORE_VERSION) {
        throw new DiscoError(
          'refused',
          `the store ${this.storePath} has format ${version}, and this DiSCO reads up to ` +
            `${STORE_VERSION}: upgrade DiSCO, or choose another data directory`
        )
      }
      const manifest = version === STORE_VERSION ? sqlite.value<Buffer>('SELECT json FROM manifest') : null
      if (manifest !== null) return { sqlite, manifest: JSON.parse(manifest.toString()) as Manifest }
    } catch (error) {
      if (!(error instanceof SyntaxError) && !/^SQLITE_(CORRUPT|NOTADB|ERROR)/.test(sqliteCodeOf(error) ?? '')) {
        sqlite.close()
        throw error
      }
    }
    sqlite.close()
    return undefined
  }

  /** Has `build` write a store into a scratch folder. It replaces the earlier store only once it is complete. */
  async replaceStore(keepsEarlier: boolean, build: (scratchDir: string) => Promise<void>): Promise<void> {
    const scratchDir = await mkdtemp(join(this.path, SCRATCH_PREFIX))
    const [earlier, next] = [this.storePath, this.pathOf(this.generation + 1)]
    try {
      await build(scratchDir)
      await syncToDisk(join(scratchDir, SCRATCH_STORE_NAME), 'r+')
      await removeStore(next)
      await rename(join(scratchDir, SCRATCH_STORE_NAME), next)
      this.generation++
      // Windows cannot open a folder.
      if (process.platform !== 'win32') await syncToDisk(this.path, 'r')
      if (!keepsEarlier) await removeStore(earlier)
    } finally {
      await removeScratch(scratchDir)
    }
  }

  private pathOf(generation: number): string {
    return join(this.path, `store-${generation}.sqlite`)
  }
}

async function syncToDisk(path: string, flags: string): Promise<void> {
  const handle = await open(path, flags)
  await handle.sync().finally(() => handle.close())
}

async function removeStore(path: string): Promise<void> {
  for (const suffix of ['', '-wal', '-shm', WRITERS_SUFFIX]) await rm(path + suffix, { force: true })
}

function tryLock(lock: Sqlite, mode: 'IMMEDIATE' | 'EXCLUSIVE'): boolean {
  try {
    lock.exec(`PRAGMA journal_mode = MEMORY; BEGIN ${mode}`)
    return true
  } catch (error) {
    if (sqliteCodeOf(error) === 'SQLITE_BUSY') return false
    throw error
  }
}

/** Retries, since an import whose parent was killed may still be writing there. */
function removeScratch(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true, maxRetries: 5 })
}
