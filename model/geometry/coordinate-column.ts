/**
 * The coordinates of a cached pack's small features, as differences between whole numbers of the last decimal place.
 * That is exact, and takes about four bytes a position. A slot is added when a test first needs it, since envelopes
 * settle most tests.
 *
 * A slot is a list of variable-length integers: its decimals, dimension and number of paths, then for each path its
 * role and number of positions, and their differences. The first is from the envelope's south-west corner. A ring's
 * last position is left out.
 */
import { setColumn } from '../feature/column.js'
import type { Column, PackSlot } from '../feature/pack.js'
import { POWERS_OF_TEN } from './outline-text.js'
import { LINE, MIXED_DIMENSIONS, type Outline } from './outline.js'

const NAME = 'coordinates'
/** Coordinates with more decimals would save too little. They are read from the GeoJSON each time. */
const MAX_DECIMALS = 9
const MAX_DIFFERENCE = 2 ** 29
/** The column takes no more than this share of its pack's GeoJSON, so a small pack has none. */
const MAX_SHARE = 0.15
const OVERHEAD_BYTES = 300
const GROWTH = 1.125
const MIN_GROWTH_BYTES = 128
/** Values of `starts` below the first real one. */
const NOT_YET = 0
const NEVER = 1

interface CoordinateColumn extends Column {
  /** For each slot, its offset in `codes`. */
  starts: Uint16Array | Uint32Array
  codes: Uint8Array
  length: number
}

/** The place in the codes that `next` reads. */
let cursor = 0

/** Fills the outline, if the column holds the slot. */
export function loadCoordinates({ pack, slot }: PackSlot, outline: Outline): boolean {
  const column = pack.columns?.get(NAME) as CoordinateColumn | undefined
  if (column === undefined || (cursor = column.starts[slot]) <= NEVER) return false
  const { codes } = column
  const head = next(codes)
  const scale = POWERS_OF_TEN[head & 15]
  const dimension = (head >> 4) & 3
  outline.dimension = dimension === 3 ? MIXED_DIMENSIONS : dimension
  let x = Math.round(pack.envelopes[4 * slot] * scale)
  let y = Math.round(pack.envelopes[4 * slot + 1] * scale)
  for (let paths = head >> 6; paths >= 0; paths--) {
    const pathHead = next(codes)
    const role = pathHead & 3
    const firstX = (x += signed(next(codes))) / scale
    const firstY = (y += signed(next(codes))) / scale
    outline.beginPath(role, firstX, firstY)
    for (let left = pathHead >> 2; left > 1; left--)
      outline.add((x += signed(next(codes))) / scale, (y += signed(next(codes))) / scale)
    if (role !== LINE) outline.add(firstX, firstY)
    outline.endPath()
  }
  return true
}

/** Adds the slot to the column, if the pack is cached and there is room. Each path of the outline must be one chunk. */
export function saveCoordinates({ pack, slot }: PackSlot, outline: Outline): void {
  if (pack.owner === undefined) return
  const slots = pack.offsets.length - 1
  const maxBytes = MAX_SHARE * pack.bytes.length
  const Starts = maxBytes < 2 ** 16 ? Uint16Array : Uint32Array
  const fixedBytes = OVERHEAD_BYTES + Starts.BYTES_PER_ELEMENT * slots
  if (fixedBytes + 2 * MIN_GROWTH_BYTES > maxBytes) return
  let column = pack.columns?.get(NAME) as CoordinateColumn | undefined
  if (column !== undefined && column.starts[slot] !== NOT_YET) return
  const added = encode(outline, pack.envelopes[4 * slot], pack.envelopes[4 * slot + 1])
  const start = column?.length ?? NEVER + 1
  const length = start + (added?.length ?? 0)
  if (added === undefined || fixedBytes + length > maxBytes) {
    if (column !== undefined) column.starts[slot] = NEVER
    return
  }
  if (column === undefined || length > column.codes.length) {
    const codes = new Uint8Array(Math.floor(Math.min(maxBytes - fixedBytes, GROWTH * length + MIN_GROWTH_BYTES)))
    if (column !== undefined) codes.set(column.codes)
    const starts = column?.starts ?? new Starts(slots)
    column = setColumn(pack, NAME, { bytes: fixedBytes + codes.length, starts, codes, length })
  }
  column.codes.set(added, start)
  column.starts[slot] = start
  column.length = length
}

function encode(outline: Outline, west: number, south: number): number[] | undefined {
  let decimals = 0
  const hasTooMany = outline.some(outline.envelope, (xy, from, to) => {
    for (let i = from; i < to + 2; i++) {
      while (Math.round(xy[i] * POWERS_OF_TEN[decimals]) / POWERS_OF_TEN[decimals] !== xy[i])
        if (++decimals > MAX_DECIMALS) return true
      // Beyond this, a number that fits fewer decimals might not fit more.
      if (Math.abs(xy[i]) > 1e5) return true
    }
    return false
  })
  if (hasTooMany) return undefined
  const scale = POWERS_OF_TEN[decimals]
  const codes: number[] = []
  const put = (value: number): void => {
    for (; value > 127; value >>>= 7) codes.push((value & 127) | 128)
    codes.push(value)
  }
  put(decimals | ((outline.dimension < 0 ? 3 : outline.dimension) << 4) | ((outline.pathCount - 1) << 6))
  const last = [Math.round(west * scale), Math.round(south * scale)]
  const isTooFar = outline.some(outline.envelope, (xy, from, to, chunk) => {
    const role = outline.roleOf(chunk)
    const end = role === LINE ? to + 2 : to
    put(role | (((end - from) / 2) << 2))
    for (let i = from; i < end; i++) {
      const difference = Math.round(xy[i] * scale) - last[i & 1]
      if (!(Math.abs(difference) < MAX_DIFFERENCE)) return true
      last[i & 1] += difference
      // The sign goes into the lowest bit.
      put((difference << 1) ^ (difference >> 31))
    }
    return false
  })
  return isTooFar ? undefined : codes
}

/** Seven bits a byte, lowest first. The top bit says that more follow. */
function next(codes: Uint8Array): number {
  let at = cursor
  let byte = codes[at++]
  let value = byte & 127
  for (let shift = 7; byte > 127; shift += 7) value |= ((byte = codes[at++]) & 127) << shift
  cursor = at
  return value
}

function signed(code: number): number {
  return (code >> 1) ^ -(code & 1)
}
