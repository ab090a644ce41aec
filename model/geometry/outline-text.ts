/** Reads coordinates straight from a feature's GeoJSON bytes, several times faster than parsing them into arrays. */
import type { PackSlot } from '../feature/pack.js'
import { DIMENSIONS, HOLE, LINE, MIXED_DIMENSIONS, type Outline, SHELL } from './outline.js'

const encoder = new TextEncoder()
const [QUOTE, BACKSLASH, COMMA, OPEN, CLOSE, END, MINUS, POINT, ZERO, NINE] = encoder.encode('"\\,[]}-.09')
const FEATURE_HEAD = encoder.encode('{"type":"Feature","id":')
const GEOMETRY_KEY = encoder.encode(',"geometry":')
const COLLECTION_HEAD = encoder.encode('{"type":"GeometryCollection","geometries":[')
const KINDS = (['Polygon', 'LineString', 'Point', 'MultiPolygon', 'MultiLineString', 'MultiPoint'] as const).map(
  type => ({
    head: encoder.encode(`{"type":"${type}","coordinates":`),
    dimension: DIMENSIONS[type],
    /** How many arrays lie around a position. */
    depth: DIMENSIONS[type] + Number(type.startsWith('Multi'))
  })
)
/** Up to 1e15, a number's digits and its power of ten are both exact, so dividing them rounds as `Number` would. */
export const POWERS_OF_TEN = Array.from({ length: 16 }, (_, exponent) => Number(`1e${exponent}`))
const BYTES_PER_YIELD = 32 * 1024

const position = new Float64Array(2)

/**
 * Adds the feature's paths to the outline, with the offset of each position as its source. It yields now and then.
 * It returns false for GeoJSON that is not laid out as `featureJson` writes it, or has empty parts or open rings.
 */
export function* readOutline(
  { pack: { bytes, offsets }, slot }: PackSlot,
  outline: Outline
): Generator<void, boolean, void> {
  const end = offsets[slot + 1]
  let at = offsets[slot] + FEATURE_HEAD.length
  if (!matchesAt(bytes, offsets[slot], FEATURE_HEAD)) return false
  if (bytes[at] === QUOTE) for (at++; at < end && bytes[at] !== QUOTE; at++) if (bytes[at] === BACKSLASH) at++
  while (at < end && bytes[at] !== COMMA) at++
  if (!matchesAt(bytes, at, GEOMETRY_KEY)) return false
  at += GEOMETRY_KEY.length
  let yieldAt = at + BYTES_PER_YIELD
  for (let collections = 0; ;) {
    for (; matchesAt(bytes, at, COLLECTION_HEAD); at += COLLECTION_HEAD.length) collections++
    const kind = kindAt(bytes, at)
    if (kind === undefined) return false
    const { dimension, depth } = kind
    outline.dimension = collections > 0 ? MIXED_DIMENSIONS : dimension
    at += kind.head.length
    // Each round reads one path. The arrays that closed after the last one open again before it.
    for (let closed = depth; ;) {
      for (let i = 0; i < closed; i++) if (bytes[at++] !== OPEN) return false
      let source = at
      if ((at = readPosition(bytes, at, position, 0)) < 0) return false
      outline.beginPath(dimension < 2 ? LINE : closed > 1 ? SHELL : HOLE, position[0], position[1], source)
      for (;;) {
        if (at > yieldAt) {
          yieldAt = at + BYTES_PER_YIELD
          yield
        }
        if (dimension === 0 || bytes[at] !== COMMA) break
        const next = at + 1
        if ((at = readPosition(bytes, next, position, 0)) < 0) return false
        outline.add(position[0], position[1], source)
        source = next
      }
      if (!outline.endPath() && dimension === 2) return false
      for (closed = 0; closed < depth && bytes[at] === CLOSE; at++) closed++
      if (closed === depth && bytes[at] !== COMMA) break
      if (closed === depth) return collections === 0
      if (bytes[at++] !== COMMA) return false
    }
    if (bytes[at++] !== END) return false
    for (; collections > 0 && bytes[at] === CLOSE && bytes[at + 1] === END; at += 2) collections--
    if (collections === 0) return true
    if (bytes[at++] !== COMMA) return false
  }
}

/** Reads the position at offset `at` into `xy`, from `index` on. Returns the offset after it, or -1. */
export function readPosition(bytes: Uint8Array, at: number, xy: Float64Array, index: number): number {
  if (bytes[at] !== OPEN) return -1
  for (let axis = 0; ; axis++) {
    const start = ++at
    let byte = bytes[at]
    const sign = byte === MINUS ? -1 : 1
    if (sign < 0) byte = bytes[++at]
    let digits = 0
    for (; byte >= ZERO && byte <= NINE; byte = bytes[++at]) digits = digits * 10 + (byte - ZERO)
    let places = 0
    if (byte === POINT)
      for (byte = bytes[++at]; byte >= ZERO && byte <= NINE; byte = bytes[++at], places++)
        digits = digits * 10 + (byte - ZERO)
    let value: number
    if ((byte === COMMA || byte === CLOSE) && at - start <= POWERS_OF_TEN.length && digits <= Number.MAX_SAFE_INTEGER) {
      value = (sign * digits) / POWERS_OF_TEN[places]
    } else {
      let text = ''
      for (at = start; (byte = bytes[at]) !== COMMA && byte !== CLOSE && text.length < 64; at++)
        text += String.fromCharCode(byte)
      value = text.length < 64 ? Number(text) : NaN
    }
    if (Number.isNaN(value)) return -1
    if (axis < 2) xy[index + axis] = value
    if (byte === CLOSE) return axis > 0 ? at + 1 : -1
  }
}

function kindAt(bytes: Uint8Array, at: number): (typeof KINDS)[number] | undefined {
  for (const kind of KINDS) if (matchesAt(bytes, at, kind.head)) return kind
  return undefined
}

function matchesAt(bytes: Uint8Array, at: number, text: Uint8Array): boolean {
  for (let i = 0; i < text.length; i++) if (bytes[at + i] !== text[i]) return false
  return true
}
