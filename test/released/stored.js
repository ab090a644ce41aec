// The files in stored/ were made by the release that brought the format in their name. Never make one again.
import { createHash } from 'node:crypto'
import { mkdirSync, readFileSync, readdirSync, realpathSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { gunzipSync } from 'node:zlib'
import { temporaryFolder } from '../support/processes.js'

const FOLDER = fileURLToPath(new URL('stored', import.meta.url))
export const PLACES = join(FOLDER, 'places.geojson')

export function storedNames(kind) {
  const names = readdirSync(FOLDER).filter(name => name.startsWith(`${kind}-`))
  if (names.length === 0) throw new Error(`No ${kind} is stored.`)
  return names
}

export function storedBytes(name) {
  const bytes = readFileSync(join(FOLDER, name))
  return name.endsWith('.gz') ? gunzipSync(bytes) : bytes
}

/** A new data folder that holds this as its store of PLACES. */
export function dataDirWith(storeName) {
  const dataDir = temporaryFolder()
  const folder = join(
    dataDir,
    'stores',
    `places-${createHash('sha256').update(realpathSync(PLACES)).digest('hex').slice(0, 12)}`
  )
  mkdirSync(folder, { recursive: true })
  writeFileSync(join(folder, 'store-1.sqlite'), storedBytes(storeName))
  return dataDir
}
