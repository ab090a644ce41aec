// Makes a gzip stream of a page from the bits that its packs keep. Only what lies between those is compressed anew.
import type { Steps } from '../../../../runtime/steps.js'
import zlib from 'node:zlib'
import type { FeatureList } from '../../formats/feature-list.js'
import { STEP_BYTES } from '../steps.js'
import { type DeflatedPack, REACH, deflatedOf } from './deflated-pack.js'
import { Deflater } from './deflater.js'
import { BLOCK_HEADER, END_OF_BLOCK } from './huffman-code.js'

/** RFC 1952: deflate, with no name or time, from an unknown system. */
const GZIP_HEADER = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 255]
/** Below this, a core costs less to compress than to break a match for. */
const MIN_COPIED_BYTES = 8
/** How much is compressed or copied at once. A step ends once it has done this much, so it does less than twice it. */
const PIECE_BYTES = STEP_BYTES / 2

/** Node 21, 22.0 and 22.1 have no CRC function. */
export const CAN_SPLICE = zlib.crc32 !== undefined

/** Bytes of the body, and the bits that stand for them. */
interface Splice {
  from: number
  to: number
  source: DataView
  fromBit: number
  toBit: number
}

/** One that no stream is using. Nearly every stream is made without a pause, so one is enough. */
let idle: Deflater | undefined

/** The list's features must stand in `body` from `offset` on, but for the last comma. Returns the stream in chunks. */
export function* spliceGzip(body: Buffer, list: FeatureList, offset: number): Steps<Buffer[]> {
  const deflater = idle ?? new Deflater(4 * PIECE_BYTES + 1024)
  idle = undefined
  const chunks: Buffer[] = []
  deflater.begin(body)
  for (const byte of GZIP_HEADER) deflater.putByte(byte)
  for (const code of BLOCK_HEADER) deflater.put(code)
  const splices = findSplices(list, offset)
  let done = 0
  for (let i = 0, at = 0; i <= splices.length; i++) {
    const splice = splices.at(i)
    const gapEnd = splice?.from ?? body.length
    for (let bit = splice?.fromBit ?? 0; at < gapEnd || bit < (splice?.toBit ?? 0);) {
      if (at < gapEnd) {
        const bytes = Math.min(gapEnd - at, PIECE_BYTES)
        deflater.deflate(at, (at += bytes))
        done += bytes
      } else {
        const bits = Math.min(splice!.toBit - bit, 8 * PIECE_BYTES)
        deflater.copyBits(splice!.source, bit, (bit += bits))
        done += (bits >> 3) + 1
      }
      if (done < PIECE_BYTES) continue
      done = 0
      chunks.push(deflater.take())
      yield
    }
    at = splice?.to ?? at
  }
  deflater.put(END_OF_BLOCK)
  deflater.end()
  let crc = 0
  for (let at = 0; at < body.length; at += 4 * STEP_BYTES) {
    if (at > 0) yield
    crc = zlib.crc32(body.subarray(at, at + 4 * STEP_BYTES), crc)
  }
  for (const word of [crc, body.length]) for (let shift = 0; shift < 32; shift += 8) deflater.putByte(word >>> shift)
  chunks.push(deflater.take())
  idle = deflater
  return chunks
}

function findSplices({ runs: { packs, bounds }, lengths }: FeatureList, offset: number): Splice[] {
  const splices: Splice[] = []
  /** Adds the cores of `first` to `last` with the joints between them. The first feature stands at `offset`. */
  const add = (deflated: DeflatedPack, offsets: Uint32Array, first: number, last: number): void => {
    const from = offset + deflated.headBytes(first)
    const to = offset + offsets[last + 1] - offsets[first] - deflated.tailBytes(last)
    if (to - from < MIN_COPIED_BYTES) return
    const source = deflated.view
    splices.push({ from, to, source, fromBit: deflated.coreStartBit(first), toBit: deflated.coreEndBit(last) })
  }
  for (let i = 0, feature = 0; i < packs.length; i++) {
    const { offsets } = packs[i]
    const deflated = deflatedOf(packs[i])
    const start = bounds[2 * i]
    const end = bounds[2 * i + 1]
    for (let slot = start; slot < end;) {
      const last = lengths === undefined && slot >= start + REACH ? end - 1 : slot
      if (deflated !== undefined && (lengths === undefined || deflated.survivesChoice))
        add(deflated, offsets, slot, last)
      offset += lengths === undefined ? offsets[last + 1] - offsets[slot] : lengths[feature++]
      slot = last + 1
    }
  }
  return splices
}
