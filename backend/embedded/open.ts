import { createHash } from 'node:crypto'
import { basename, dirname } from 'node:path'
import type { Collection, PropertyKind } from '../../model/feature/collection.js'
import type { Source } from '../../model/query/source.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { collectionNameOf, hashOfFile, signatureOfFile } from '../files/input-file.js'
import type { SourceOptions } from '../options.js'
import { endOfLog } from './change-log.js'
import { importInChild } from './import/import-process.js'
import { Rows } from './read/rows.js'
import { featureBytesOf } from './read/survey.js'
import { STORE_VERSION } from './schema.js'
import { canonicalJson, recipeOf, servedCollection } from './settings.js'
import { type Sqlite, sqliteCodeOf } from './sqlite.js'
import { Store } from './store.js'
import { type OpenedStore, StoreFolder } from './store-folder.js'

/** Serves a file from its store under `options.dataDir`, importing it first unless that store is current. */
export async function openEmbedded(path: string, options: SourceOptions): Promise<Source> {
  options.signal?.throwIfAborted()
  await signatureOfFile(path)
  try {
    const folder = await StoreFolder.lock(options.dataDir, path, options.log, options.signal)
    try {
      return sourceOf(await currentStore(path, folder, options), folder, path, options)
    } finally {
      folder.unlock()
    }
  } catch (error) {
    options.signal?.throwIfAborted()
    const isSystemFault = error instanceof Error && ('syscall' in error || sqliteCodeOf(error) !== undefined)
    if (!isSystemFault) throw error
    throw new DiscoError('unavailable', `cannot use the data directory ${options.dataDir}: ${messageOf(error)}`, {
      cause: error
    })
  }
}

async function currentStore(path: string, folder: StoreFolder, options: SourceOptions): Promise<OpenedStore> {
  const recipe = recipeOf(collectionNameOf(path), options)
  const signature = await signatureOfFile(path)
  const earlier = folder.openStore()
  const earlierPath = folder.storePath
  let contentHash: string
  let holdsWrites: boolean
  try {
    contentHash =
      earlier?.manifest.stamp === signature ? earlier.manifest.contentHash : await hashOfFile(path, options.signal)
    const isSameRecipe = earlier?.manifest.recipe === recipe
    if (isSameRecipe && earlier.manifest.contentHash === contentHash) return earlier
    // Check for writers before reading the log: once there is no writer, the log cannot grow.
    const hasWriters = folder.hasWriters()
    holdsWrites = earlier === undefined ? folder.wasEverWritable : endOfLog(earlier.sqlite) > 0
    if (isSameRecipe && (holdsWrites || hasWriters) && options.onChangedFile === 'keep-store') {
      options.log.warn(
        { file: path, store: earlierPath },
        `${path} has changed, but the store is served as it is, with its writes`
      )
      return earlier
    }
    if (holdsWrites && options.onChangedFile !== 'reimport')
      throw wouldLoseWrites(path, earlierPath, earlier !== undefined, isSameRecipe)
    if (hasWriters)
      throw new DiscoError(
        'refused',
        `cannot import ${path} again while a running peer takes writes into its store ${earlierPath}: ` +
          'stop that peer first'
      )
    earlier?.sqlite.checkpoint()
  } catch (error) {
    earlier?.sqlite.close()
    throw error
  }
  earlier?.sqlite.close()

  const folderPath = dirname(folder.storePath)
  for (const otherFolder of await folder.writableFoldersOfSameName()) {
    options.log.warn(
      { file: path },
      `${otherFolder} may hold writes to a file of this name. If ${path} is that file, ` +
        `stop this peer and put that folder in the place of ${folderPath} to serve them`
    )
  }
  options.log.info({ file: path, folder: folderPath }, 'importing')
  let features = 0
  await folder.replaceStore(holdsWrites, async scratchDir => {
    const { collections, file = {} } = options
    const job = { path, scratchDir, collections, file, origin: { stamp: signature, contentHash, recipe } }
    await importInChild(job, options.signal, (fraction, featuresSoFar) => {
      features = featuresSoFar
      options.onProgress?.({ fraction, features, done: false })
    })
    if ((await signatureOfFile(path)) !== signature)
      throw new DiscoError('unavailable', `${path} changed while it was imported: start again`)
  })
  options.onProgress?.({ fraction: 1, features, done: true })
  if (holdsWrites)
    options.log.warn({ backup: earlierPath }, `the earlier store and its writes are kept as ${earlierPath}`)
  const imported = folder.openStore()
  if (imported === undefined) throw new DiscoError('internal', `the store ${folder.storePath} cannot be read back`)
  return imported
}

function wouldLoseWrites(path: string, storePath: string, isReadable: boolean, isSameRecipe: boolean): DiscoError {
  const [fault, choice] = !isReadable
    ? [
        `the store ${storePath} may hold writes, but it is damaged or has an older format`,
        'put a sound copy of it back'
      ]
    : isSameRecipe
      ? [
          `${path} has changed since its store ${storePath} took writes`,
          'start with --on-changed-file keep-store to serve the store with its writes and ignore the file'
        ]
      : [
          `the settings for importing ${path} have changed since its store ${storePath} took writes`,
          'go back to the earlier settings'
        ]
  return new DiscoError(
    'refused',
    `${fault}. Either ${choice}, or start with --on-changed-file reimport to serve the file afresh and keep the ` +
      'old store as a backup'
  )
}

function sourceOf(
  { sqlite, manifest }: OpenedStore,
  folder: StoreFolder,
  path: string,
  options: SourceOptions
): Source {
  let writerLock: Sqlite | undefined
  try {
    const imported = manifest.collections.map(stored =>
      servedCollection(stored, options.collections?.[stored.id] ?? {})
    )
    // A store that takes or holds writes may differ from other imports of the file, so it is a data set of its own.
    const hasOwnIdentity = options.writable === true || endOfLog(sqlite) > 0 || folder.hasWriters()
    // Clients' queued writes name the data set, so the name of a store with writes must survive a new store format.
    const identity = canonicalJson([
      hasOwnIdentity ? manifest.identity : [STORE_VERSION, manifest.contentHash],
      imported,
      options.file ?? {},
      options.collections ?? {}
    ])
    const hash = createHash('sha256').update(identity).digest('hex').slice(0, 32)
    const dataset = `${hasOwnIdentity ? 'store' : 'file'}:${hash}`
    // Whatever is added to `imported` would change the data set's name, so newer members are added here.
    const collections = imported.map((collection, table) => ({
      ...(hasOwnIdentity ? withWrites(sqlite, table, collection) : collection),
      hasLevels: options.collections?.[collection.id]?.gridLevel === undefined,
      featureBytes: featureBytesOf(new Rows(sqlite, table))
    }))
    for (const warning of manifest.warnings) options.log.warn({ file: basename(path) }, warning)
    if (options.writable === true) writerLock = folder.lockForWriting()
    return new Store(
      sqlite,
      folder.storePath,
      { dataset, collections },
      writerLock && { writerLock, collections: options.collections, timeoutMs: options.timeoutMs }
    )
  } catch (error) {
    writerLock?.close()
    sqlite.close()
    throw error
  }
}

/**
 * Adds the count and properties that writes have left. A write may add a property at any time, so filters may name any.
 */
function withWrites(sqlite: Sqlite, table: number, collection: Collection): Collection {
  const written = [
    ...sqlite.rows<[string, PropertyKind]>(
      'SELECT name_json, kind FROM written_properties WHERE table_number = ? ORDER BY rowid',
      [table]
    )
  ]
  return {
    ...collection,
    featureCount: Number(sqlite.value('SELECT features FROM tallies WHERE table_number = ?', [table])),
    properties: {
      ...collection.properties,
      ...Object.fromEntries(written.map(([name, kind]) => [JSON.parse(name) as string, kind]))
    },
    hasUnlistedProperties: true
  }
}
