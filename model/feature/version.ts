import { Runs } from './pack.js'
import type { FeatureRecord } from './record.js'

/**
 * A feature's version is a 64-bit hash of its GeoJSON. Every peer can tell it from the bytes alone, and no back end
 * needs a version column. Stored cells, entity tags and patches all hold these hashes, so the function must never
 * change.
 */

export const HASH_BYTES = 8
const HEX = Array.from({ length: 256 }, (_, byte) => (256 + byte).toString(16).slice(1))

/** Sixteen hex digits. */
export function versionOf(record: FeatureRecord): string {
  return digestOf([record])
}

export function hashOf(bytes: Uint8Array): string {
  const halves = new Int32Array(2)
  hashInto(halves, 0, new DataView(bytes.buffer, bytes.byteOffset), 0, bytes.length)
  return hex(halves[0]) + hex(halves[1])
}

/** The sum of the records' versions, so it is the same in any order. */
export function digestOf(records: readonly FeatureRecord[]): string {
  return digestOfRuns(new Runs().addRecords(records))
}

export function digestOfRuns({ packs, bounds }: Runs): string {
  let high = 0
  let low = 0
  for (let i = 0; i < packs.length; i++) {
    const pack = packs[i]
    // A first half is never 0, which marks a slot not yet hashed.
    const hashes = (pack.hashes ??= new Int32Array(2 * (pack.offsets.length - 1)))
    let view: DataView | undefined
    for (let slot = bounds[2 * i], end = bounds[2 * i + 1]; slot < end; slot++) {
      if (hashes[2 * slot] === 0) {
        view ??= new DataView(pack.bytes.buffer, pack.bytes.byteOffset)
        hashInto(hashes, 2 * slot, view, pack.offsets[slot], pack.offsets[slot + 1] - 1)
      }
      high = (high + hashes[2 * slot]) | 0
      low = (low + hashes[2 * slot + 1]) | 0
    }
  }
  return hex(high) + hex(low)
}

export function hashesToBytes(hashes: readonly string[]): Uint8Array {
  const digits = hashes.join('')
  return Uint8Array.from({ length: digits.length / 2 }, (_, i) => parseInt(digits.slice(2 * i, 2 * i + 2), 16))
}

/** Bytes left over at the end are ignored. */
export function hashesFromBytes(bytes: Uint8Array): string[] {
  const view = new DataView(bytes.buffer, bytes.byteOffset)
  return Array.from(
    { length: bytes.length / HASH_BYTES },
    (_, i) => hex(view.getInt32(i * HASH_BYTES)) + hex(view.getInt32(i * HASH_BYTES + 4))
  )
}

function hex(half: number): string {
  return HEX[half >>> 24] + HEX[(half >>> 16) & 255] + HEX[(half >>> 8) & 255] + HEX[half & 255]
}

/** Reads four bytes at a time, for speed: an edge hashes every answer that it receives. */
function hashInto(halves: Int32Array, index: number, view: DataView, at: number, end: number): void {
  let high = end - at
  let low = ~high
  while (at < end) {
    let word: number
    if (at + 4 <= end) {
      word = view.getInt32(at, true)
      at += 4
    } else {
      word = view.getUint8(at++)
    }
    high = Math.imul(high ^ word, 0x9e3779b1)
    high ^= high >>> 15
    low = Math.imul((low + word) | 0, 0x85ebca77)
    low ^= low >>> 13
  }
  halves[index] = scramble(high) || 1
  halves[index + 1] = scramble(low)
}

/** Mixes the bits, so that changes to two records cannot cancel out in a digest, as when they swap a value. */
function scramble(hash: number): number {
  hash = Math.imul(hash ^ (hash >>> 16), 0x7feb352d)
  hash = Math.imul(hash ^ (hash >>> 15), 0x846ca68b)
  return hash ^ (hash >>> 16)
}
