import type { Geometry } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'
import type { Box } from './box.js'
import { outlineOfGeometry } from './outline.js'
import { outlineOf } from './record-outline.js'

/** Exact. Reads the record's coordinates only if its envelope cannot tell. */
export function recordIntersectsBox(record: FeatureRecord, box: Box): boolean {
  return envelopeVerdict(record, box) ?? outlineOf(record).intersectsBox(box)
}

/** Whether the record's geometry meets the box, or `undefined` if its envelope alone cannot tell. */
export function envelopeVerdict(record: FeatureRecord, box: Box): boolean | undefined {
  return verdictAt(record.pack.envelopes, record.slot * 4, record.spansEnvelope, box)
}

/** `envelopeVerdict` for the envelope that starts at index `at`. */
export function verdictAt(envelopes: Float64Array, at: number, spansEnvelope: boolean, box: Box): boolean | undefined {
  const west = envelopes[at]
  const south = envelopes[at + 1]
  const east = envelopes[at + 2]
  const north = envelopes[at + 3]
  // Written so that the NaN of a missing envelope fails it.
  if (!(west <= box[2] && box[0] <= east && south <= box[3] && box[1] <= north)) return false
  const coversWidth = box[0] <= west && east <= box[2]
  const coversHeight = box[1] <= south && north <= box[3]
  if (!coversWidth && !coversHeight) return undefined
  if (spansEnvelope) return true
  // Every side of an envelope holds a vertex, so a box that covers a whole side holds one too.
  const coversSide = coversWidth ? box[1] <= south || north <= box[3] : box[0] <= west || east <= box[2]
  return coversSide ? true : undefined
}

export function geometryIntersectsBox(geometry: Geometry | null, box: Box): boolean {
  return outlineOfGeometry(geometry).intersectsBox(box)
}
