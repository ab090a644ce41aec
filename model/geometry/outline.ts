import type { FeatureRecord } from '../record.js'
import type { Box } from './box.js'
import { crossesRay, edgeIntersectsBox } from './planar.js'

/**
 * Box tests straight from a record's GeoJSON. A query's corners cut a few lines and polygons, whose envelopes cannot tell.
 * Parsing those into nested arrays would take a sixth of a hit's time.
 *
 * An outline is a flat list: for each path its role, its number of positions, and their x and y.
 */
type Outline = number[]

const [LINE, SHELL, HOLE] = [0, 1, 2]
const encoder = new TextEncoder()
const [QUOTE, BACKSLASH, COMMA, OPEN, CLOSE, MINUS, POINT, ZERO, NINE] = encoder.encode('"\\,[]-.09')
const HEAD = encoder.encode('{"type":"Feature","id":')
/** How deep a position lies in the coordinates of each kind that is read here. */
const KINDS = ([['Polygon', 3], ['LineString', 2], ['MultiPolygon', 4], ['MultiLineString', 3]] as const).map(([type, depth]) =>
  ({ head: encoder.encode(`,"geometry":{"type":"${type}","coordinates":`), depth, isArea: type.endsWith('Polygon') }))
/** Up to here both the digits and the power of ten are exact, so their quotient is rounded just as the decimal would be. */
const POWERS_OF_TEN = Array.from({ length: 16 }, (_, exponent) => Number(`1e${exponent}`))

/** The outlines of long features are remembered, in two generations of at most this many numbers each for the whole process. */
const GENERATION_NUMBERS = 768 * 1024
const LONG_BYTES = 1024
let recent = new WeakMap<FeatureRecord, Outline>()
let earlier = new WeakMap<FeatureRecord, Outline>()
let recentNumbers = 0

/** Exact; `undefined` for GeoJSON that is laid out in any but our usual way. */
export function outlineIntersectsBox (record: FeatureRecord, box: Box): boolean | undefined {
  const outline = record.byteLength < LONG_BYTES ? readOutline(record) : rememberedOutline(record)
  return outline && meetsBox(outline, box)
}

function rememberedOutline (record: FeatureRecord): Outline | undefined {
  let outline = recent.get(record)
  if (outline !== undefined) return outline
  outline = earlier.get(record) ?? readOutline(record)?.slice()
  if (outline === undefined) return undefined
  if ((recentNumbers += outline.length) > GENERATION_NUMBERS) [earlier, recent, recentNumbers] = [recent, new WeakMap(), outline.length]
  recent.set(record, outline)
  return outline
}

function meetsBox (outline: Outline, box: Box): boolean {
  const [west, south, east, north] = box
  // A box that no edge meets is wholly inside an area or wholly outside, so one corner tells which.
  let isInPolygon = false
  for (let at = 0; at < outline.length;) {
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
      if (!(ax < west && bx < west) && !(ax > east && bx > east) && edgeIntersectsBox([ax, ay], [bx, by], box)) return true
      if (role !== LINE && (ay > south) !== (by > south) && crossesRay([ax, ay], [bx, by], west, south)) isInRing = !isInRing
    }
    isInPolygon = role === SHELL ? isInRing : isInPolygon && !isInRing
  }
  return isInPolygon
}

function readOutline ({ pack: { bytes, offsets }, slot }: FeatureRecord): Outline | undefined {
  const end = offsets[slot + 1]
  let at = offsets[slot] + HEAD.length
  if (!holdsAt(bytes, offsets[slot], HEAD)) return undefined
  if (bytes[at] === QUOTE) for (at++; at < end && bytes[at] !== QUOTE; at++) if (bytes[at] === BACKSLASH) at++
  while (at < end && bytes[at] !== COMMA) at++
  const kind = KINDS.find(({ head }) => holdsAt(bytes, at, head))
  if (kind === undefined) return undefined
  const outline: Outline = []
  let depth = 0
  let pathAt = 0
  let role = LINE
  let axis = 0
  for (at += kind.head.length; at < end;) {
    const byte = bytes[at]
    if (byte === OPEN) {
      depth++
      axis = 0
      if (depth === kind.depth - 2 && kind.isArea) role = SHELL
      if (depth === kind.depth - 1) pathAt = outline.push(role, 0) - 2
      at++
    } else if (byte === CLOSE) {
      if (depth === kind.depth && axis < 2) return undefined
      if (depth === kind.depth - 1) {
        const last = outline.length - 2
        const isClosed = outline[pathAt + 2] === outline[last] && outline[pathAt + 3] === outline[last + 1]
        if ((outline[pathAt + 1] = (last - pathAt) / 2) < 2 || (kind.isArea && !isClosed)) return undefined
        if (kind.isArea) role = HOLE
      }
      if (--depth === 0) return outline
      at++
    } else if (byte === COMMA) {
      at++
    } else {
      const start = at
      while (at < end && bytes[at] !== COMMA && bytes[at] !== CLOSE) at++
      const value = numberAt(bytes, start, at)
      if (depth !== kind.depth || Number.isNaN(value)) return undefined
      if (axis++ < 2) outline.push(value)
    }
  }
  return undefined
}

function numberAt (bytes: Uint8Array, start: number, end: number): number {
  const isNegative = bytes[start] === MINUS
  let digits = 0
  let pointAt = end - 1
  let at = isNegative ? start + 1 : start
  for (; at < end; at++) {
    if (bytes[at] >= ZERO && bytes[at] <= NINE) digits = digits * 10 + (bytes[at] - ZERO)
    else if (bytes[at] === POINT) pointAt = at
    else break
  }
  if (at === end && end - start <= POWERS_OF_TEN.length && digits <= Number.MAX_SAFE_INTEGER) return (isNegative ? -digits : digits) / POWERS_OF_TEN[end - 1 - pointAt]
  return end - start > 64 ? NaN : Number(String.fromCharCode(...bytes.subarray(start, end)))
}

function holdsAt (bytes: Uint8Array, at: number, text: Uint8Array): boolean {
  for (let i = 0; i < text.length; i++) if (bytes[at + i] !== text[i]) return false
  return true
}
