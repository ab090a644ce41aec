import { createHash } from 'node:crypto'
import type { FeatureRecord, Pack } from '../../model/record.js'
import type { Page } from '../../model/source.js'

/** Two 32-bit halves a slot, filled in as slots are served. A first half is never 0, which marks a slot not yet hashed. */
const hashesByPack = new WeakMap<Pack, Int32Array>()

/**
 * A sum of the records' 64-bit hashes, so it is the same from any peer and in any order. That makes it a weak tag:
 * equal tags mean equal features, not equal bytes.
 */
export function pageTag ({ records, more, matched }: Page): string {
  let high = 0
  let low = 0
  for (let i = 0; i < records.length;) {
    const { pack } = records[i]
    let hashes = hashesByPack.get(pack)
    if (hashes === undefined) hashesByPack.set(pack, hashes = new Int32Array(2 * (pack.offsets.length - 1)))
    let view: DataView | undefined
    for (; i < records.length && records[i].pack === pack; i++) {
      const at = 2 * records[i].slot
      if (hashes[at] === 0) hashRecord(records[i], view ??= new DataView(pack.bytes.buffer, pack.bytes.byteOffset), hashes)
      high = high + hashes[at] | 0
      low = low + hashes[at + 1] | 0
    }
  }
  return `W/"${high >>> 0}-${low >>> 0}-${matched ?? ''}${more ? '+' : ''}"`
}

/** Weak too, because the compressed form shares it. */
export function textTag (text: string): string {
  return `W/"${createHash('sha256').update(text).digest('base64url').slice(0, 22)}"`
}

/** The weak comparison that RFC 9110 asks of If-None-Match. */
export function matchesTag (ifNoneMatch: string, tag: string): boolean {
  return ifNoneMatch.trim() === '*' || ifNoneMatch.includes(tag.slice('W/'.length))
}

/** Four bytes a step: an edge hashes every answer that comes off the wire. */
function hashRecord ({ pack, slot }: FeatureRecord, view: DataView, hashes: Int32Array): void {
  const end = pack.offsets[slot + 1]
  let at = pack.offsets[slot]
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
    low = Math.imul(low + word | 0, 0x85ebca77)
    low ^= low >>> 13
  }
  hashes[2 * slot] = scramble(high) || 1
  hashes[2 * slot + 1] = scramble(low)
}

/** So that changes to two records cannot cancel out in the sum, as when they swap a value. */
function scramble (hash: number): number {
  hash = Math.imul(hash ^ hash >>> 16, 0x7feb352d)
  hash = Math.imul(hash ^ hash >>> 15, 0x846ca68b)
  return hash ^ hash >>> 16
}
