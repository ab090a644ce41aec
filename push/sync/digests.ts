import { type Profile, applyPatch, makePatch, profileOf } from '../../model/change/patch.js'
import type { FeatureId } from '../../model/feature/feature.js'
import { type FeatureRecord, recordOfJson, totalByteLength } from '../../model/feature/record.js'
import { digestOf, versionOf } from '../../model/feature/version.js'
import { dealToCells } from '../../model/grid/cell-content.js'
import type { CellSource, FetchOptions, Snapshot } from '../../model/grid/cell-source.js'
import { type Description, type Layouts, cellsOf } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { Watermark } from '../../model/query/freshness.js'
import type { Clock } from '../../runtime/clock.js'

/**
 * Delta profiling: bringing cells up to date by sending only what differs.
 *
 *     child                                     parent
 *     a digest of each cell              ──▶    reads the cells
 *                                        ◀──    which differ, and the versions of the features in those
 *     the versions it lacks, and digests
 *     of the properties of those gone    ──▶
 *                                        ◀──    for each, a patch or the feature
 *
 * The parent keeps nothing about the child. Between the two steps it remembers, by version, features it has lately
 * read.
 */

const REMEMBER_MS = 10_000
const MAX_REMEMBERED_BYTES = 32 * 1024 * 1024

export interface Comparison {
  watermark: Watermark
  differing: readonly CellKey[]
  versions: readonly string[]
}

export interface Base extends Profile {
  id: FeatureId
}

export interface Delta {
  id: FeatureId
  isPatch: boolean
  bytes: Uint8Array
}

export interface DigestParent {
  /** `digests` are in the order of the description's cells. */
  compare: (description: Description, digests: readonly string[], options: FetchOptions) => Promise<Comparison>
  /** One for each version that it still remembers. */
  deltas: (versions: readonly string[], bases: readonly Base[]) => Promise<Delta[]>
}

/** The child's side. `undefined` if the parent could not supply every version: the cells must then be fetched whole. */
export async function reconcile(
  parent: DigestParent,
  description: Description,
  held: ReadonlyMap<CellKey, readonly FeatureRecord[]>,
  typeProperty: string,
  options: FetchOptions
): Promise<Snapshot | undefined> {
  const keys = cellsOf(description.groups).map(([key]) => key)
  const { watermark, differing, versions } = await parent.compare(
    description,
    keys.map(key => digestOf(held.get(key) ?? [])),
    options
  )
  const current = new Map<FeatureId, FeatureRecord>()
  const doubtful = new Map<string, FeatureRecord>()
  for (const key of keys) {
    const differs = differing.includes(key)
    for (const record of held.get(key) ?? []) {
      if (differs) doubtful.set(versionOf(record), record)
      else current.set(record.id, record)
    }
  }
  const lacking = versions.filter(version => {
    const record = doubtful.get(version)
    if (record !== undefined) current.set(record.id, record)
    return !doubtful.delete(version)
  })
  if (lacking.length === 0) return { records: [...current.values()], watermark }

  const gone = new Map(Array.from(doubtful.values(), record => [record.id, record]))
  const unmet = new Set(lacking)
  for (const { id, isPatch, bytes } of await parent.deltas(
    lacking,
    Array.from(gone.values(), ({ id, json }) => ({ id, ...profileOf(json) }))
  )) {
    const json = isPatch ? gone.has(id) && applyPatch(gone.get(id)!.json, bytes) : bytes
    if (json === false || json === undefined) return undefined
    const record = recordOfJson(id, json, typeProperty)
    if (unmet.delete(versionOf(record))) current.set(id, record)
  }
  return unmet.size === 0 ? { records: [...current.values()], watermark } : undefined
}

/** The parent's side. */
export class Digests {
  private readonly remembered = new Set<ReadonlyMap<string, FeatureRecord>>()
  private readonly forgetters: Array<() => void> = []
  private rememberedBytes = 0

  constructor(
    private readonly layouts: Layouts,
    private readonly clock: Clock
  ) {}

  async compare(
    source: CellSource,
    description: Description,
    digests: readonly string[],
    options: FetchOptions
  ): Promise<Comparison> {
    const { records, watermark } = await source.fetchCells(description, options)
    const differing: CellKey[] = []
    const features = new Map<string, FeatureRecord>()
    let index = 0
    for (const [key, { inner, crossing }] of dealToCells(
      records,
      description.groups,
      this.layouts.of(description.collection)
    )) {
      const content = [...inner, ...crossing]
      if (digestOf(content) === digests[index++]) continue
      differing.push(key)
      for (const record of content) features.set(versionOf(record), record)
    }
    if (features.size > 0) this.remember(features, totalByteLength(records))
    return { watermark, differing, versions: [...features.keys()] }
  }

  deltas(versions: readonly string[], bases: readonly Base[]): Delta[] {
    const baseById = new Map(bases.map(base => [base.id, base]))
    const newestFirst = [...this.remembered].reverse()
    return [...new Set(versions)].flatMap(version => {
      const record = newestFirst.find(features => features.has(version))?.get(version)
      if (record === undefined) return []
      const { id, json } = record
      const patch = baseById.has(id) ? makePatch(baseById.get(id)!, json) : json
      return patch.length < json.length ? { id, isPatch: true, bytes: patch } : { id, isPatch: false, bytes: json }
    })
  }

  private remember(features: ReadonlyMap<string, FeatureRecord>, bytes: number): void {
    const forget = (): void => {
      cancel()
      this.forgetters.splice(this.forgetters.indexOf(forget), 1)
      this.remembered.delete(features)
      this.rememberedBytes -= bytes
    }
    const cancel = this.clock.after(REMEMBER_MS, forget)
    this.forgetters.push(forget)
    this.remembered.add(features)
    this.rememberedBytes += bytes
    while (this.rememberedBytes > MAX_REMEMBERED_BYTES && this.forgetters.length > 1) this.forgetters[0]()
  }
}
