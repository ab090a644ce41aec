import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { openSource } from '../../../backend/open-source.js'
import type { Collection } from '../../../model/feature/collection.js'
import { compareIds } from '../../../model/feature/feature.js'
import { type FeatureRecord, packFeatures, totalByteLength } from '../../../model/feature/record.js'
import { TRUE } from '../../../model/filter/expression.js'
import type { Point } from '../../../model/geometry/box.js'
import { DensitySampler } from '../../../model/grid/density.js'
import type { Source } from '../../../model/query/source.js'
import { DiscoError } from '../../../runtime/errors.js'
import { silentLog } from '../../../runtime/log.js'
import { BruteForce } from '../../checkers/brute-force.js'
import { metersBetween } from '../positions.js'
import { MemoryIndex } from './memory-source.js'
import { StreetMap } from './streets.js'
import { generateTown } from './town.js'

const MAX_FEATURES = 2_000_000
const PAGE_SIZE = 10_000

/** One collection, wholly in memory. Runs may share it: none changes it. */
export class Dataset {
  readonly index: MemoryIndex
  readonly bruteForce: BruteForce
  readonly meanFeatureBytes: number
  /** The five commonest top-level types, commonest first. */
  readonly types: string[]
  /** Positions of features, those nearest the middle of the data first. */
  readonly places: Point[]
  private streetMap: StreetMap | undefined

  /** `records` are in id order. */
  constructor(
    readonly collection: Collection,
    readonly records: readonly FeatureRecord[]
  ) {
    this.index = new MemoryIndex(collection, records)
    this.bruteForce = new BruteForce(records, collection.typeProperty)
    this.meanFeatureBytes = totalByteLength(records) / records.length
    this.types = commonestTypes(records)
    this.places = centralFirst(collection.sample)
  }

  get streets(): StreetMap {
    return (this.streetMap ??= new StreetMap(this.records))
  }
}

export function townDataset(blocks?: number): Dataset {
  const records = packFeatures(generateTown(blocks), 'type')
  const sampler = new DensitySampler()
  for (const { envelope } of records) if (envelope !== null) sampler.add(envelope)
  return new Dataset(
    {
      id: 'town',
      title: 'A generated town',
      geometryName: 'geometry',
      typeProperty: 'type',
      typeParents: {},
      properties: { type: 'string', name: 'string' },
      hasLevels: true,
      ...sampler.result(records.length)
    },
    records
  )
}

/** Reads the named collection of a file, database or OGC API, or else its largest. */
export async function loadDataset(location: string, collectionId?: string): Promise<Dataset> {
  const dataDir = await mkdtemp(join(tmpdir(), 'disco-sim-'))
  let source: Source | undefined
  try {
    source = await openSource(location, { log: silentLog, dataDir })
    const collection = chooseCollection(source.catalog.collections, collectionId)
    const records: FeatureRecord[] = []
    for (let more = true; more;) {
      if (Math.max(records.length, collection.featureCount) > MAX_FEATURES) {
        throw new DiscoError(
          'too-large',
          `"${collection.id}" has over ${MAX_FEATURES} features. Simulate on an extract.`
        )
      }
      const after = records.at(-1)?.id
      const page = await source.query({
        collection: collection.id,
        filter: TRUE,
        limit: PAGE_SIZE,
        after,
        count: false
      })
      records.push(...page.records.toSorted((a, b) => compareIds(a.id, b.id)))
      more = page.more
    }
    return new Dataset(collection, records)
  } finally {
    await source?.close()
    await rm(dataDir, { recursive: true, force: true })
  }
}

export function chooseCollection(collections: readonly Collection[], id?: string): Collection {
  const chosen = collections
    .toSorted((a, b) => b.featureCount - a.featureCount)
    .find(collection => (id === undefined ? collection.sample.length > 0 : collection.id === id))
  if (chosen === undefined && id !== undefined) {
    throw new DiscoError(
      'not-found',
      `The source has no collection "${id}". It has: ${collections.map(({ id }) => id).join(', ')}.`
    )
  }
  if (chosen === undefined || chosen.sample.length === 0) {
    throw new DiscoError('invalid', 'The source has no feature with a geometry, so there is nothing to ask about.')
  }
  return chosen
}

/** Sorts the points by their distance from the median point. */
export function centralFirst(points: readonly Point[]): Point[] {
  const [x, y] = [0, 1].map(axis => points.map(point => point[axis]).sort((a, b) => a - b)[points.length >> 1])
  return points
    .map(point => ({ point, meters: metersBetween([x, y], point) }))
    .sort((a, b) => a.meters - b.meters)
    .map(({ point }) => point)
}

function commonestTypes(records: readonly FeatureRecord[]): string[] {
  const counts = new Map<string, number>()
  for (const { type } of records) {
    const top = type?.split('/')[0]
    if (top !== undefined && top !== '') counts.set(top, (counts.get(top) ?? 0) + 1)
  }
  return [...counts]
    .sort((a, b) => b[1] - a[1])
    .slice(0, 5)
    .map(([type]) => type)
}
