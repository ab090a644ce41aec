import { execFileSync } from 'node:child_process'
import { mkdtempSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { importFile } from '../../../dist/backend/embedded/import/importer.js'
import { servedCollection } from '../../../dist/backend/embedded/settings.js'
import { Sqlite } from '../../../dist/backend/embedded/sqlite.js'
import { Store } from '../../../dist/backend/embedded/store.js'
import { SCRATCH_STORE_NAME } from '../../../dist/backend/embedded/store-folder.js'
import { temporaryFolder } from '../../support/processes.js'
import { allFeatures } from '../../support/source-checks.js'

const root = temporaryFolder()

/** A path with that name in a new folder. */
export function pathFor(name) {
  return join(mkdtempSync(join(root, 'file-')), name)
}

export function fileWith(name, content) {
  const path = pathFor(name)
  writeFileSync(path, content)
  return path
}

export function run(program, ...args) {
  return execFileSync(program, args, { encoding: 'utf8', maxBuffer: 1 << 28, stdio: ['ignore', 'pipe', 'pipe'] })
}

/** Has GDAL write `source` as a file of that name. */
export function converted(source, name, ...args) {
  const path = pathFor(name)
  run('ogr2ogr', ...args, path, source)
  return path
}

/**
 * Imports in this process, which saves starting one for each file. `features` are the first collection's, in id order.
 */
export async function imported(path, { collections, ...file } = {}) {
  const scratchDir = mkdtempSync(join(root, 'import-'))
  await importFile({ path, scratchDir, collections, file, origin: {} }, () => {})
  const sqlite = new Sqlite(join(scratchDir, SCRATCH_STORE_NAME))
  const manifest = JSON.parse(sqlite.value('SELECT json FROM manifest'))
  const served = manifest.collections.map(stored => servedCollection(stored, collections?.[stored.id] ?? {}))
  const store = new Store(sqlite, join(scratchDir, SCRATCH_STORE_NAME), { dataset: 'test', collections: served })
  const layers = {}
  for (const { id } of served)
    layers[id] = (await allFeatures(store, id)).map(({ id, geometry, properties }) => ({ id, geometry, properties }))
  await store.close()
  return { collection: served[0], features: layers[served[0].id], layers, warnings: manifest.warnings }
}

/** Asserts that the file is refused as the user's fault, with that message. */
export function refuses(t, path, message, settings) {
  return t.throwsAsync(imported(path, settings), { name: 'DiscoError', message })
}

export const point = (...coordinates) => ({ type: 'Point', coordinates })

export function geojsonOf(features, members = {}) {
  return JSON.stringify({
    type: 'FeatureCollection',
    features: features.map(feature => ({ type: 'Feature', properties: {}, ...feature })),
    ...members
  })
}
