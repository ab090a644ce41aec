import { type FeatureRecord, repack } from '../model/record.js'

/**
 * Copies records into one pack of their own, sorted by type. A query for a type then finds its matches side by side,
 * and the cache holds on to nothing of the buffer they arrived in.
 */
export function shelve (records: readonly FeatureRecord[]): FeatureRecord[] {
  return repack(sortByType(records))
}

/** Within a type the order stays: a back end's index has already put neighbours together. */
export function sortByType (records: readonly FeatureRecord[]): FeatureRecord[] {
  const byType = new Map<string | null, FeatureRecord[]>()
  for (const record of records) {
    const run = byType.get(record.type)
    if (run === undefined) byType.set(record.type, [record])
    else run.push(record)
  }
  const sorted: FeatureRecord[] = []
  for (const type of [...byType.keys()].sort()) for (const record of byType.get(type)!) sorted.push(record)
  return sorted
}
