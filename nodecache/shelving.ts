import { FeatureRecord, packRecords } from '../model/record.js'

/**
 * Copies records into one pack of their own, sorted by type. A query for a type then finds its matches side by side,
 * and the cache holds on to nothing of the buffer they arrived in.
 */
export function shelve (records: readonly FeatureRecord[]): FeatureRecord[] {
  const packed = packRecords(sortByType(records))
  let type: string | null = null
  return packed.map(record => {
    // Neighbours of one type share one string.
    if (record.type !== type) type = record.type
    return new FeatureRecord(record.id, type, record.spansEnvelope, record.pack, record.slot)
  })
}

export function sortByType (records: readonly FeatureRecord[]): FeatureRecord[] {
  return records.toSorted((a, b) => a.type === b.type ? 0 : (a.type ?? '') < (b.type ?? '') ? -1 : 1)
}
