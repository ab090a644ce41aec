import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import type { CollectionSettings } from '../../../model/feature/collection.js'
import { DiscoError } from '../../../runtime/errors.js'
import { layersOf } from '../../files/formats.js'
import { InputFile } from '../../files/input-file.js'
import { type Layer } from '../../files/layer.js'
import type { FileSettings } from '../../options.js'
import { listNames } from '../../error-text.js'
import { type Manifest, STORE_VERSION, type StoredCollection, WRITE_TABLES_SQL } from '../schema.js'
import { Sqlite } from '../sqlite.js'
import { SCRATCH_STORE_NAME } from '../store-folder.js'
import { TableWriter } from './table-writer.js'

export interface ImportJob {
  path: string
  /** The new store is built here, beside the temporary files of the format's reader. */
  scratchDir: string
  collections?: Record<string, CollectionSettings>
  file: FileSettings
  origin: Pick<Manifest, 'stamp' | 'contentHash' | 'recipe'>
}

export type ReportProgress = (fraction: number, features: number) => void

const PROGRESS_INTERVAL_MS = 100
/** The share of an import spent reading; building the R*Tree takes the rest. */
const READING_SHARE = 0.75
const MAX_LISTED_BROKEN = 20

export async function importFile(job: ImportJob, report: ReportProgress): Promise<void> {
  const warnings = new Set<string>()
  let features = 0
  let fraction = 0
  let reportedAtMs = -Infinity
  const advance = (to: number): void => {
    fraction = Math.max(fraction, Math.min(to, 1))
    if (performance.now() - reportedAtMs < PROGRESS_INTERVAL_MS) return
    reportedAtMs = performance.now()
    report(fraction, features)
  }
  advance(0)

  const layers = chosenLayers(
    await layersOf({
      input: await InputFile.open(job.path),
      file: job.file,
      scratchDir: job.scratchDir,
      settingsOf: name => job.collections?.[name] ?? {},
      warn: message => warnings.add(message)
    }),
    job.collections
  )

  const sqlite = new Sqlite(join(job.scratchDir, SCRATCH_STORE_NAME))
  // No journal: a store that is not finished is never used.
  sqlite.exec(
    'PRAGMA page_size = 8192; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -32768; BEGIN'
  )
  const collections: StoredCollection[] = []
  const broken = new BrokenFeatures(job.file.skipBroken === true)
  for (const [table, layer] of layers.entries()) {
    const advanceLayer = (to: number): void => advance((table + to) / layers.length)
    const writer = new TableWriter(sqlite, table, layer, job.collections?.[layer.name] ?? {})
    await layer.read({
      progress: read => advanceLayer(read * READING_SHARE),
      add: (place, build) => {
        try {
          const built = build()
          for (const feature of Array.isArray(built) ? built : [built]) {
            writer.add(feature)
            features++
          }
        } catch (error) {
          broken.add(place, error)
        }
      }
    })
    if (table === layers.length - 1) broken.throwIfAllBroken(features)
    collections.push(writer.collection())
    for (const warning of writer.warnings()) warnings.add(warning)
    await writer.buildIndex(indexed => advanceLayer(READING_SHARE + indexed * (1 - READING_SHARE)))
  }

  const manifest: Manifest = {
    ...job.origin,
    identity: randomUUID(),
    collections,
    warnings: [...warnings, ...broken.warnings()]
  }
  sqlite.exec(WRITE_TABLES_SQL)
  collections.forEach(({ featureCount }, table) =>
    sqlite.run('INSERT INTO tallies (table_number, features) VALUES (?, ?)', [table, featureCount])
  )
  sqlite.exec('CREATE TABLE manifest (json BLOB NOT NULL)')
  sqlite.run('INSERT INTO manifest VALUES (?)', [Buffer.from(JSON.stringify(manifest))])
  sqlite.exec(`PRAGMA user_version = ${STORE_VERSION}; COMMIT; PRAGMA journal_mode = WAL`)
  sqlite.close()
  report(1, features)
}

function chosenLayers(layers: Layer[], settings: ImportJob['collections']): Layer[] {
  if (settings === undefined) return layers
  const names = layers.map(({ name }) => name)
  const unknown = Object.keys(settings).find(name => !names.includes(name))
  if (unknown !== undefined) {
    throw new DiscoError(
      'invalid',
      `the settings name the collection ${JSON.stringify(unknown)}, but the file has: ${listNames(names)}`
    )
  }
  return layers.filter(({ name }) => Object.hasOwn(settings, name))
}

/** Throws at the first broken feature or, with `--skip-broken`, collects them for a warning. */
class BrokenFeatures {
  private readonly listed: string[] = []
  private count = 0

  constructor(private readonly isSkipping: boolean) {}

  add(place: string, error: unknown): void {
    if (!(error instanceof DiscoError)) throw error
    const fault = `${place}: ${error.message}`
    if (!this.isSkipping) throw new DiscoError(error.kind, `${fault} (--skip-broken leaves such features out)`)
    if (++this.count <= MAX_LISTED_BROKEN) this.listed.push(fault)
  }

  throwIfAllBroken(features: number): void {
    if (features === 0 && this.count > 0)
      throw new DiscoError('invalid', `every feature is broken; the first is ${this.listed[0]}`)
  }

  warnings(): string[] {
    const unlisted = this.count - this.listed.length
    return [
      ...this.listed.map(fault => `left out ${fault}`),
      ...(unlisted > 0 ? [`left out ${unlisted} more broken features`] : [])
    ]
  }
}
