import { createHash } from 'node:crypto'
import { basename } from 'node:path'
import { DiscoError, messageOf } from '../../model/errors.js'
import type { Source } from '../../model/source.js'
import { collectionNameOf, hashOfFile, stampOfFile } from '../files/input-file.js'
import type { SourceOptions } from '../options.js'
import { importInChild } from './import-process.js'
import { STORE_VERSION } from './schema.js'
import { canonicalJson, recipeOf, servedCollection } from './settings.js'
import { sqliteCodeOf } from './sqlite.js'
import { Store } from './store.js'
import { type OpenedStore, StoreFolder } from './store-folder.js'

/** Serves a file from its store under `options.dataDir`, importing it first unless that store is current. */
export async function openEmbedded (path: string, options: SourceOptions): Promise<Source> {
  options.signal?.throwIfAborted()
  await stampOfFile(path)
  try {
    const folder = await StoreFolder.lock(options.dataDir, path, options.log, options.signal)
    try {
      return sourceOf(await currentStore(path, folder, options), folder.storePath, path, options)
    } finally {
      folder.unlock()
    }
  } catch (error) {
    options.signal?.throwIfAborted()
    const isSystemFault = error instanceof Error && ('syscall' in error || sqliteCodeOf(error) !== undefined)
    if (!isSystemFault) throw error
    throw new DiscoError('unavailable', `cannot use the data directory ${options.dataDir}: ${messageOf(error)}`, { cause: error })
  }
}

async function currentStore (path: string, folder: StoreFolder, options: SourceOptions): Promise<OpenedStore> {
  const recipe = recipeOf(collectionNameOf(path), options)
  const stamp = await stampOfFile(path)
  const earlier = folder.openStore()
  let contentHash: string
  try {
    contentHash = earlier?.manifest.stamp === stamp ? earlier.manifest.contentHash : await hashOfFile(path, options.signal)
  } catch (error) {
    earlier?.sqlite.close()
    throw error
  }
  if (earlier?.manifest.contentHash === contentHash && earlier.manifest.recipe === recipe) return earlier
  earlier?.sqlite.close()

  options.log.info({ file: path, store: folder.storePath }, 'importing')
  let features = 0
  await folder.replaceStore(async scratchDir => {
    const { collections, file = {} } = options
    const job = { path, scratchDir, collections, file, origin: { stamp, contentHash, recipe } }
    await importInChild(job, options.signal, (fraction, featuresSoFar) => {
      features = featuresSoFar
      options.onProgress?.({ fraction, features, done: false })
    })
    if (await stampOfFile(path) !== stamp) throw new DiscoError('unavailable', `${path} changed while it was imported: start again`)
  })
  options.onProgress?.({ fraction: 1, features, done: true })
  const imported = folder.openStore()
  if (imported === undefined) throw new DiscoError('internal', `the store ${folder.storePath} cannot be read back`)
  return imported
}

function sourceOf ({ sqlite, manifest }: OpenedStore, storePath: string, path: string, options: SourceOptions): Source {
  try {
    const collections = manifest.collections.map(stored => servedCollection(stored, options.collections?.[stored.id] ?? {}))
    const identity = canonicalJson([STORE_VERSION, manifest.contentHash, collections, options.file ?? {}, options.collections ?? {}])
    for (const warning of manifest.warnings) options.log.warn({ file: basename(path) }, warning)
    return new Store(sqlite, storePath, { dataset: `file:${createHash('sha256').update(identity).digest('hex').slice(0, 32)}`, collections })
  } catch (error) {
    sqlite.close()
    throw error
  }
}
