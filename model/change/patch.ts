import { concatenate } from '../../runtime/bytes.js'
import { HASH_BYTES, hashOf, hashesFromBytes, hashesToBytes } from '../feature/version.js'

/**
 * A patch turns one version of a feature's GeoJSON into another, byte for byte. It works on members: the id, the
 * geometry, each property.
 *
 *     base version | resulting version | steps
 *
 * A step is a varint: twice a count of new bytes, which follow it, or twice the index of a base member to copy, plus
 * one.
 */

const [QUOTE, BACKSLASH, COMMA, OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY] = new TextEncoder().encode(
  '"\\,{}[]'
)
const HEADER_BYTES = 2 * HASH_BYTES
/** Without a limit, a short patch could copy one long member into a result of any size. */
const MAX_GROWTH = 2

/** A summary of one version of a feature. From it, a peer that lacks that version can make a patch against it. */
export interface PatchBase {
  version: string
  /** A 32-bit digest of each member. */
  members: readonly number[]
}

export function profileOf(json: Uint8Array): PatchBase {
  return { version: hashOf(json), members: membersOf(json).map(memberDigest) }
}

export function makePatch(base: PatchBase, json: Uint8Array): Uint8Array {
  const indexes = new Map(base.members.map((digest, index) => [digest, index]))
  const pieces = [hashesToBytes([base.version, hashOf(json)])]
  for (const member of membersOf(json)) {
    const index = indexes.get(memberDigest(member))
    if (index === undefined) pieces.push(varint(2 * member.length), member)
    else pieces.push(varint(2 * index + 1))
  }
  return concatenate(pieces)
}

/**
 * The patched GeoJSON; `undefined` if `base` is not the version that the patch was made from (invariant 7), or the
 * patch is damaged.
 */
export function applyPatch(base: Uint8Array, patch: Uint8Array): Uint8Array | undefined {
  const [from, to] = hashesFromBytes(patch.subarray(0, HEADER_BYTES))
  if (hashOf(base) !== from) return undefined
  const members = membersOf(base)
  const pieces: Uint8Array[] = []
  let room = MAX_GROWTH * base.length + patch.length
  for (let at = HEADER_BYTES; at < patch.length;) {
    let step = 0
    for (let scale = 1; at < patch.length; scale *= 128) {
      step += (patch[at] & 127) * scale
      if (patch[at++] < 128) break
    }
    const piece = step % 2 === 1 ? members.at((step - 1) / 2) : patch.subarray(at, (at += step / 2))
    if (piece === undefined || (room -= piece.length) < 0) return undefined
    pieces.push(piece)
  }
  const json = concatenate(pieces)
  return hashOf(json) === to ? json : undefined
}

/** Cuts at the commas of the feature and of the objects directly in it. Together the pieces are the whole text. */
function membersOf(json: Uint8Array): Uint8Array[] {
  const members: Uint8Array[] = []
  let start = 0
  let depth = 0
  for (let at = 0; at < json.length; at++) {
    const byte = json[at]
    if (byte === QUOTE) {
      for (at++; at < json.length && json[at] !== QUOTE; at++) if (json[at] === BACKSLASH) at++
    } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
      depth++
    } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) {
      depth--
    } else if (byte === COMMA && depth <= 2) {
      members.push(json.subarray(start, (start = at)))
    }
  }
  members.push(json.subarray(start))
  return members
}

function memberDigest(member: Uint8Array): number {
  return parseInt(hashOf(member).slice(0, 8), 16)
}

function varint(value: number): Uint8Array {
  const bytes: number[] = []
  for (; value >= 128; value = Math.floor(value / 128)) bytes.push((value % 128) + 128)
  return Uint8Array.from([...bytes, value])
}
