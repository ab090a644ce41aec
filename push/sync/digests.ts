import { type PatchBase, applyPatch, makePatch, profileOf } from '../../model/change/patch.js'
import type { FeatureId } from '../../model/feature/feature.js'
import { type FeatureRecord, recordOfJson, totalByteLength } from '../../model/feature/record.js'
import { digestOf, versionOf } from '../../model/feature/version.js'
import { dealToCells } from '../../model/grid/cell-content.js'
import type { CellSource, FetchOptions, Snapshot } from '../../model/grid/cell-source.js'
import { type Description, type Layouts, cellsOf } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { Watermark } from '../../model/query/freshness.js'
import type { Clock } from '../../runtime/clock.js'
import { Job, mapInTurns } from '../../runtime/job.js'

/**
 * Delta profiling: brings cells up to date by sending only what differs.
 *
 *     child                                       parent
 *     a digest of each cell                ──▶    reads the cells
 *                                          ◀──    which cells differ, and the versions of their features
 *     the versions that it lacks, and property
 *     digests of its superseded features   ──▶
 *                                          ◀──    for each version, a patch or the whole feature
 *
 * The parent keeps no state for the child. Between the two steps it only caches, by version, the features that it has
 * recently read.
 */

const KEEP_READS_MS = 10_000
const MAX_RECENT_BYTES = 32 * 1024 * 1024

export interface Comparison {
  watermark: Watermark
  differing: readonly CellKey[]
  versions: readonly string[]
}

/** Describes a version of a feature that the child holds, so that the parent can make a patch against it. */
export interface DeltaBase extends PatchBase {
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
  /** One delta for each of the versions that the parent still has cached. */
  deltas: (versions: readonly string[], bases: readonly DeltaBase[]) => Promise<Delta[]>
}

/** The child's side. `undefined` if the parent could not supply every version: the cells must then be fetched whole. */
export async function reconcile(
  parent: DigestParent,
  description: Description,
  held: ReadonlyMap<CellKey, readonly FeatureRecord[]>,
  typeProperty: string,
  options: FetchOptions,
  clock: Clock
): Promise<Snapshot | undefined> {
  const job = new Job(clock)
  const keys = cellsOf(description.groups).map(([key]) => key)
  const { watermark, differing, versions } = await parent.compare(
    description,
    await mapInTurns(keys, key => digestOf(held.get(key) ?? []), job),
    options
  )
  const current = new Map<FeatureId, FeatureRecord>()
  const unconfirmed = new Map<string, FeatureRecord>()
  for (const key of keys) {
    const differs = differing.includes(key)
    for (const record of held.get(key) ?? []) {
      if (differs) unconfirmed.set(versionOf(record), record)
      else current.set(record.id, record)
    }
    if (job.isDue) await job.pause()
  }
  const missingVersions = versions.filter(version => {
    const record = unconfirmed.get(version)
    if (record !== undefined) current.set(record.id, record)
    return !unconfirmed.delete(version)
  })
  if (missingVersions.length === 0) return { records: [...current.values()], watermark }

  const superseded = new Map(Array.from(unconfirmed.values(), record => [record.id, record]))
  const unreceived = new Set(missingVersions)
  for (const { id, isPatch, bytes } of await parent.deltas(
    missingVersions,
    await mapInTurns(superseded.values(), ({ id, json }) => ({ id, ...profileOf(json) }), job)
  )) {
    const json = isPatch ? superseded.has(id) && applyPatch(superseded.get(id)!.json, bytes) : bytes
    if (json === false || json === undefined) return undefined
    const record = recordOfJson(id, json, typeProperty)
    if (unreceived.delete(versionOf(record))) current.set(id, record)
    if (job.isDue) await job.pause()
  }
  return unreceived.size === 0 ? { records: [...current.values()], watermark } : undefined
}

/** The parent's side. */
export class Digests {
  private readonly recentReads = new Set<ReadonlyMap<string, FeatureRecord>>()
  private readonly evictors: Array<() => void> = []
  private recentBytes = 0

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
    const job = new Job(this.clock, { signal: options.unwanted })
    let index = 0
    for (const [key, { inner, crossing }] of await dealToCells(
      records,
      description.groups,
      this.layouts.of(description.collection),
      job
    )) {
      if (job.isDue) await job.pause()
      const content = [...inner, ...crossing]
      if (digestOf(content) === digests[index++]) continue
      differing.push(key)
      for (const record of content) features.set(versionOf(record), record)
    }
    if (features.size > 0) this.remember(features, totalByteLength(records))
    return { watermark, differing, versions: [...features.keys()] }
  }

  async deltas(versions: readonly string[], bases: readonly DeltaBase[]): Promise<Delta[]> {
    const baseById = new Map(bases.map(base => [base.id, base]))
    const newestFirst = [...this.recentReads].reverse()
    const deltaOf = (version: string): Delta | [] => {
      const record = newestFirst.find(features => features.has(version))?.get(version)
      if (record === undefined) return []
      const { id, json } = record
      const patch = baseById.has(id) ? makePatch(baseById.get(id)!, json) : json
      return patch.length < json.length ? { id, isPatch: true, bytes: patch } : { id, isPatch: false, bytes: json }
    }
    return (await mapInTurns(new Set(versions), deltaOf, new Job(this.clock))).flat()
  }

  private remember(features: ReadonlyMap<string, FeatureRecord>, bytes: number): void {
    const evict = (): void => {
      cancel()
      this.evictors.splice(this.evictors.indexOf(evict), 1)
      this.recentReads.delete(features)
      this.recentBytes -= bytes
    }
    const cancel = this.clock.after(KEEP_READS_MS, evict)
    this.evictors.push(evict)
    this.recentReads.add(features)
    this.recentBytes += bytes
    while (this.recentBytes > MAX_RECENT_BYTES && this.evictors.length > 1) this.evictors[0]()
  }
}
