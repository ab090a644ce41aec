import { createHash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { mkdir, mkdtemp, open, readdir, realpath, rename, rm } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import type { Log } from '../../model/environment.js'
import { DiscoError } from '../../model/errors.js'
import { collectionNameOf } from '../files/input-file.js'
import { type Manifest, STORE_VERSION } from './schema.js'
import { Sqlite, sqliteCodeOf } from './sqlite.js'

export const STORE_NAME = 'store.sqlite'
const SCRATCH_PREFIX = 'import-'
const LOCK_POLL_MS = 50
const BUSY_TIMEOUT_MS = 2000

export interface OpenedStore {
  sqlite: Sqlite
  manifest: Manifest
}

/** The folder that holds one file's store, locked against every other process until `unlock`. */
export class StoreFolder {
  readonly storePath: string

  private constructor (private readonly path: string, private readonly lock: Sqlite) {
    this.storePath = join(path, STORE_NAME)
  }

  /** The lock is SQLite's own, which the system releases however a process ends. */
  static async lock (dataDir: string, file: string, log: Log, signal?: AbortSignal): Promise<StoreFolder> {
    const name = collectionNameOf(file).replace(/[^\w-]/g, '_').slice(0, 40)
    const path = resolve(dataDir, 'stores', `${name}-${createHash('sha256').update(await realpath(file)).digest('hex').slice(0, 12)}`)
    await mkdir(path, { recursive: true })
    const lock = new Sqlite(join(path, 'lock'))
    try {
      for (let attempt = 0; !tryLock(lock); attempt++) {
        if (attempt === 10) log.info({ file }, 'waiting for another process to import the file')
        await setTimeout(LOCK_POLL_MS)
        signal?.throwIfAborted()
      }
      const leftovers = (await readdir(path)).filter(entry => entry.startsWith(SCRATCH_PREFIX))
      for (const entry of leftovers) await removeScratch(join(path, entry))
    } catch (error) {
      lock.close()
      throw error
    }
    return new StoreFolder(path, lock)
  }

  unlock (): void {
    this.lock.exec('ROLLBACK')
    this.lock.close()
  }

  /** `undefined` if there is no store, or an older or damaged one. */
  openStore (): OpenedStore | undefined {
    if (!existsSync(this.storePath)) return undefined
    const sqlite = new Sqlite(this.storePath, BUSY_TIMEOUT_MS)
    try {
      const version = Number(sqlite.value('PRAGMA user_version'))
      if (version > STORE_VERSION) {
        throw new DiscoError('refused', `the store ${this.storePath} has format ${version}, and this DiSCO reads up to ` +
          `${STORE_VERSION}: upgrade DiSCO, or choose another data directory`)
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

  /** Has `build` write a store into a scratch folder, and only then puts it in the place of the earlier one. */
  async replaceStore (build: (scratchDir: string) => Promise<void>): Promise<void> {
    const scratchDir = await mkdtemp(join(this.path, SCRATCH_PREFIX))
    try {
      await build(scratchDir)
      const built = await open(join(scratchDir, STORE_NAME), 'r+')
      await built.sync().finally(() => built.close())
      await rename(join(scratchDir, STORE_NAME), this.storePath)
    } finally {
      await removeScratch(scratchDir)
    }
  }
}

function tryLock (lock: Sqlite): boolean {
  try {
    lock.exec('PRAGMA journal_mode = MEMORY; BEGIN IMMEDIATE')
    return true
  } catch (error) {
    if (sqliteCodeOf(error) === 'SQLITE_BUSY') return false
    throw error
  }
}

/** Retries, since an import whose parent was killed may still be writing there. */
function removeScratch (path: string): Promise<void> {
  return rm(path, { recursive: true, force: true, maxRetries: 5 })
}
