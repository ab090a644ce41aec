// Pages of a search for the nearest, which come in order of distance and then of id.
import { type FeatureId, compareIds, decodeId, encodeId } from '../../../model/feature/feature.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Point } from '../../../model/geometry/box.js'
import { recordDistanceMeters } from '../../../model/geometry/sphere.js'
import type { Page } from '../../../model/query/source.js'

/** Where a page ended. It keeps its meaning when that feature moves or is deleted. */
export interface NearestCursor {
  meters: number
  id: FeatureId
}

const CURSOR = /^(\d+(?:\.\d+)?(?:e-\d+)?)~(.+)$/s

export function encodeNearestCursor(center: Point, last: FeatureRecord): string {
  return `${recordDistanceMeters(center, last)}~${encodeId(last.id)}`
}

/** `undefined` for any other text, such as a plain id. */
export function decodeNearestCursor(text: string): NearestCursor | undefined {
  const [, meters, idText = ''] = CURSOR.exec(text) ?? []
  const id = decodeId(idText)
  return id === undefined ? undefined : { meters: Number(meters), id }
}

/** The page that `after` and `limit` cut from records that are in order. It bisects, since distances can be dear. */
export function nearestPage(
  records: FeatureRecord[],
  center: Point,
  after: NearestCursor | undefined,
  limit: number
): Page {
  let start = 0
  for (let end = records.length; after !== undefined && start < end;) {
    const middle = (start + end) >> 1
    const record = records[middle]
    if ((recordDistanceMeters(center, record) - after.meters || compareIds(record.id, after.id)) > 0) end = middle
    else start = middle + 1
  }
  return { records: records.slice(start, start + limit), more: start + limit < records.length }
}
