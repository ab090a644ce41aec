/**
 * Tests a record against a box by reading the coordinates straight from its GeoJSON bytes. A query's corners cut a few
 * lines and polygons whose envelopes cannot settle the test. Parsing those into nested arrays would take a sixth of a
 * cache hit's time.
 */
import type { FeatureRecord } from '../feature/record.js'
import { RecordMemo } from '../feature/record-memo.js'
import type { Box } from './box.js'
import { crossesRay, edgeIntersectsBox } from './planar.js'

/**
 * A flat list that holds, for each path, its role (`LINE`, `SHELL` or `HOLE`), its number of positions, and their x and
 * y.
 */
type Outline = Float64Array

const LINE = 0
const SHELL = 1
const HOLE = 2
const encoder = new TextEncoder()
const [QUOTE, BACKSLASH, COMMA, OPEN, CLOSE, MINUS, POINT, ZERO, NINE] = encoder.encode('"\\,[]-.09')
const HEAD = encoder.encode('{"type":"Feature","id":')
/** How deep a position lies in the coordinates of each kind that is read here. */
const KINDS = (
  [
    ['Polygon', 3],
    ['LineString', 2],
    ['MultiPolygon', 4],
    ['MultiLineString', 3]
  ] as const
).map(([type, depth]) => ({
  head: encoder.encode(`,"geometry":{"type":"${type}","coordinates":`),
  depth,
  isArea: type.endsWith('Polygon')
}))
/** Up to 1e15, a number's digits and its power of ten are both exact, so dividing them rounds as `Number` would. */
const POWERS_OF_TEN = Array.from({ length: 16 }, (_, exponent) => Number(`1e${exponent}`))

/** Caches the outlines of long features. Each of its two generations covers at most this much GeoJSON. */
const remembered = new RecordMemo<Outline | undefined>(8 * 1024 * 1024)
const LONG_BYTES = 1024
/** An outline has fewer numbers than its GeoJSON has bytes. */
const scratch = new Float64Array(LONG_BYTES)
const NOWHERE: Box = [NaN, NaN, NaN, NaN]

/** Exact. `undefined` for GeoJSON that is not laid out as `featureJson` writes it, which the caller must then parse. */
export function outlineIntersectsBox(record: FeatureRecord, box: Box): boolean | undefined {
  const { byteLength } = record
  if (byteLength >= LONG_BYTES) {
    const outline = remembered.get(record, byteLength, longOutline)
    return outline && meetsBox(outline, outline.length, box)
  }
  const length = readOutline(record, scratch, box)
  return typeof length === 'number' ? meetsBox(scratch, length, box) : length
}

function longOutline(record: FeatureRecord): Outline | undefined {
  const room = new Float64Array(record.byteLength)
  const length = readOutline(record, room, NOWHERE)
  return typeof length === 'number' ? room.slice(0, length) : undefined
}

function meetsBox(outline: Outline, length: number, box: Box): boolean {
  const [west, south, east, north] = box
  // A box that no edge meets is wholly inside an area or wholly outside, so one corner tells which.
  let isInPolygon = false
  for (let at = 0; at < length;) {
    const role = outline[at]
    const end = at + 2 + 2 * outline[at + 1]
    if (role === SHELL && isInPolygon) return true
    let isInRing = false
    for (at += 4; at < end; at += 2) {
      const ay = outline[at - 1]
      const by = outline[at + 1]
      if ((ay < south && by < south) || (ay > north && by > north)) continue
      const ax = outline[at - 2]
      const bx = outline[at]
      if (!(ax < west && bx < west) && !(ax > east && bx > east) && edgeIntersectsBox([ax, ay], [bx, by], box))
        return true
      if (role !== LINE && ay > south !== by > south && crossesRay([ax, ay], [bx, by], west, south))
        isInRing = !isInRing
    }
    isInPolygon = role === SHELL ? isInRing : isInPolygon && !isInRing
  }
  return isInPolygon
}

/** Returns how many numbers it wrote, or `true` as soon as a position lies in the box. */
function readOutline(
  { pack: { bytes, offsets }, slot }: FeatureRecord,
  outline: Outline,
  [west, south, east, north]: Box
): number | true | undefined {
  const end = offsets[slot + 1]
  let at = offsets[slot] + HEAD.length
  if (!matchesAt(bytes, offsets[slot], HEAD)) return undefined
  if (bytes[at] === QUOTE) for (at++; at < end && bytes[at] !== QUOTE; at++) if (bytes[at] === BACKSLASH) at++
  while (at < end && bytes[at] !== COMMA) at++
  const kind = KINDS.find(({ head }) => matchesAt(bytes, at, head))
  if (kind === undefined) return undefined
  const { depth: positionDepth, isArea } = kind
  let length = 0
  let depth = 0
  let pathAt = 0
  let role = LINE
  let axis = 0
  for (at += kind.head.length; at < end;) {
    let byte = bytes[at]
    if (byte === OPEN) {
      axis = 0
      if (++depth === positionDepth - 1) {
        outline[(pathAt = length)] = role
        length += 2
      } else if (depth === positionDepth - 2 && isArea) {
        role = SHELL
      }
      at++
    } else if (byte === CLOSE) {
      const last = length - 2
      if (depth === positionDepth) {
        if (axis < 2) return undefined
        if (outline[last] >= west && outline[last] <= east && outline[last + 1] >= south && outline[last + 1] <= north)
          return true
      } else if (depth === positionDepth - 1) {
        const isClosed = outline[pathAt + 2] === outline[last] && outline[pathAt + 3] === outline[last + 1]
        if ((outline[pathAt + 1] = (last - pathAt) / 2) < 2 || (isArea && !isClosed)) return undefined
        if (isArea) role = HOLE
      }
      if (--depth === 0) return length
      at++
    } else if (byte === COMMA) {
      at++
    } else {
      const start = at
      const sign = byte === MINUS ? -1 : 1
      if (sign < 0) byte = bytes[++at]
      let digits = 0
      for (; byte >= ZERO && byte <= NINE; byte = bytes[++at]) digits = digits * 10 + (byte - ZERO)
      let places = 0
      if (byte === POINT)
        for (byte = bytes[++at]; byte >= ZERO && byte <= NINE; byte = bytes[++at], places++)
          digits = digits * 10 + (byte - ZERO)
      let value: number
      if (
        (byte === COMMA || byte === CLOSE) &&
        at - start <= POWERS_OF_TEN.length &&
        digits <= Number.MAX_SAFE_INTEGER
      ) {
        value = (sign * digits) / POWERS_OF_TEN[places]
      } else {
        while (at < end && bytes[at] !== COMMA && bytes[at] !== CLOSE) at++
        value = at - start > 64 ? NaN : Number(String.fromCharCode(...bytes.subarray(start, at)))
      }
      if (depth !== positionDepth || Number.isNaN(value)) return undefined
      if (axis++ < 2) outline[length++] = value
    }
  }
  return undefined
}

function matchesAt(bytes: Uint8Array, at: number, text: Uint8Array): boolean {
  for (let i = 0; i < text.length; i++) if (bytes[at + i] !== text[i]) return false
  return true
}
