import { type FeatureId, compareIds } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'
import type { Point } from '../geometry/box.js'
import { recordDistanceMeters } from '../geometry/sphere.js'
import type { Page, Query } from './source.js'

/**
 * The page that `after` and `limit` cut from distinct matches. `more` says that matches with higher ids were left out.
 */
export function pageOf(matches: FeatureRecord[], { after, limit }: Pick<Query, 'after' | 'limit'>, more = false): Page {
  if (!more && after === undefined && matches.length <= limit) return { records: matches, more: false }
  const rest = after === undefined ? matches : matches.filter(({ id }) => compareIds(id, after) > 0)
  return { records: lowest(rest, limit, byId), more: more || rest.length > limit }
}

/** `pageOf` for matches that are known by their ids. `recordAt` is asked only for those on the page. */
export function pageOfIds(
  ids: readonly FeatureId[],
  recordAt: (index: number) => FeatureRecord,
  { after, limit }: Pick<Query, 'after' | 'limit'>
): Page {
  const rest: number[] = []
  for (let index = 0; index < ids.length; index++)
    if (after === undefined || compareIds(ids[index], after) > 0) rest.push(index)
  return { records: lowest(rest, limit, (a, b) => compareIds(ids[a], ids[b])).map(recordAt), more: rest.length > limit }
}

function byId(a: FeatureRecord, b: FeatureRecord): number {
  return compareIds(a.id, b.id)
}

/** Sorts only what may still be among the lowest, so a short page of many matches costs one comparison each. */
function lowest<Item>(items: readonly Item[], count: number, compare: (a: Item, b: Item) => number): Item[] {
  let kept: Item[] = []
  let highest: Item | undefined
  for (const item of items) {
    if (highest !== undefined && compare(item, highest) > 0) continue
    if (kept.push(item) > 2 * count) {
      kept = kept.sort(compare).slice(0, count)
      highest = kept.at(-1)
    }
  }
  return kept.sort(compare).slice(0, count)
}

/** The `limit` records that are nearest to the centre, in order of distance and then of id. */
export function nearestPageOf(records: readonly FeatureRecord[], center: Point, limit: number): Page {
  const ranked = records.map(record => ({ record, meters: recordDistanceMeters(center, record) }))
  ranked.sort((a, b) => a.meters - b.meters || byId(a.record, b.record))
  return { records: ranked.slice(0, limit).map(({ record }) => record), more: false }
}
