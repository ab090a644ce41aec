import type { FeatureRecord } from '../../model/feature/record.js'

/** A record with the centre of its envelope, doubled, which sorts the same and saves a division. */
interface Placed {
  record: FeatureRecord
  x: number
  y: number
}

/**
 * The order in which the cache packs records, so that a query's matches lie side by side and are copied in few runs:
 * by the first part of their type, and then to and fro along strips of latitude.
 */
export function packOrder(records: readonly FeatureRecord[]): FeatureRecord[] {
  const families = new Map<string | undefined, Placed[]>()
  const familiesByType = new Map<string | null, Placed[]>()
  for (const record of records) {
    const {
      type,
      pack: { envelopes },
      slot
    } = record
    let family = familiesByType.get(type)
    if (family === undefined) {
      const name = type?.split('/', 1)[0]
      families.set(name, (family = families.get(name) ?? []))
      familiesByType.set(type, family)
    }
    family.push({
      record,
      x: envelopes[4 * slot] + envelopes[4 * slot + 2],
      y: envelopes[4 * slot + 1] + envelopes[4 * slot + 3]
    })
  }
  const sorted: FeatureRecord[] = []
  for (const family of families.values()) {
    // With strips of this length, a box's edge cuts as many runs whether it lies along them or across.
    const length = Math.ceil(Math.sqrt(2 * family.length))
    family.sort(northwards)
    for (let at = 0, isBack = false; at < family.length; at += length, isBack = !isBack) {
      const strip = family.slice(at, at + length).sort(eastwards)
      for (const { record } of isBack ? strip.reverse() : strip) sorted.push(record)
    }
  }
  return sorted
}

/** The comparators return small integers, not differences, which V8 would have to box. */
function northwards(a: Placed, b: Placed): number {
  return a.y < b.y ? -1 : a.y > b.y ? 1 : 0
}

function eastwards(a: Placed, b: Placed): number {
  return a.x < b.x ? -1 : a.x > b.x ? 1 : 0
}
