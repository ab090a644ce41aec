import type { FeatureRecord } from '../model/record.js'

/**
 * The order in which the cache packs records, so that a query's matches lie side by side and are copied in few runs:
 * by the first part of their type, and then to and fro along strips of latitude.
 */
export function shelvingOrder (records: readonly FeatureRecord[]): FeatureRecord[] {
  const families = new Map<string | undefined, FeatureRecord[]>()
  for (const record of records) {
    const name = record.type?.split('/', 1)[0]
    if (families.get(name)?.push(record) === undefined) families.set(name, [record])
  }
  return [...families.values()].flatMap(inStrips)
}

/** With strips of this length, a box's edge cuts as many runs whether it lies along them or across. */
function inStrips (records: FeatureRecord[]): FeatureRecord[] {
  const length = Math.ceil(Math.sqrt(2 * records.length))
  const along = (axis: number, way: number) => (a: FeatureRecord, b: FeatureRecord) => way * (middleOf(a, axis) - middleOf(b, axis))
  records.sort(along(1, 1))
  const sorted: FeatureRecord[] = []
  for (let at = 0, way = 1; at < records.length; at += length, way = -way) sorted.push(...records.slice(at, at + length).sort(along(0, way)))
  return sorted
}

function middleOf ({ pack: { envelopes }, slot }: FeatureRecord, axis: number): number {
  return envelopes[4 * slot + axis] + envelopes[4 * slot + axis + 2]
}
