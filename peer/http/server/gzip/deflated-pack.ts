/**
 * A pack's features, deflated once, in a form from which the bits for any run of them can be copied.
 *
 * Each feature has a core, which is its coordinates after the first position. A core's bits refer only to its own
 * feature, so they are valid in any answer, also one that leaves out properties. Between two cores lies a joint: one
 * feature's properties and the start of the next. A joint repeats those before it, so its bits refer to the `REACH`
 * features before as well, and are valid only where those are sent too.
 */
import type { Steps } from '../../../../runtime/steps.js'
import { constants, deflateRawSync } from 'node:zlib'
import { setColumn } from '../../../../model/feature/column.js'
import type { Column, Pack } from '../../../../model/feature/pack.js'
import { Deflater } from './deflater.js'

/** Each one more saves about 1% of the bytes, and leaves one more joint of every run to be compressed anew. */
export const REACH = 1

const COLUMN = 'deflated'
/** A slot's mark: its core's first bit, the bytes before and after its core, and the bits of the joint after it. */
const [CORE_BIT, HEAD_BYTES, TAIL_BYTES, JOINT_BITS, MARK_BYTES] = [0, 4, 5, 7, 9]
/** With these, a joint's bits fit in its mark. */
const MAX_HEAD_BYTES = 255
const MAX_TAIL_BYTES = 4000
/** A smaller pack gains too little for the memory of a column. In a larger one, bits cannot be counted in 31. */
const MIN_PACK_BYTES = 1024
const MAX_PACK_BYTES = 128 * 1024 * 1024
const COLUMN_BYTES = 300
/** `deflateWell` takes about half a millisecond for these. */
const STEP_BYTES = 16 * 1024
/** Bits are not kept if they are this many times zlib's for a sample, as for prose, or over this share of the pack. */
const MAX_EXCESS = 1.25
const MAX_SHARE = 0.5
/** Below this share, what zlib would save is too little to pay for on each hit. */
const SMALL_SHARE = 0.15
const MIN_SAMPLE_BYTES = 4096
const MAX_SAMPLE_BYTES = 32 * 1024
const PROPERTIES = Buffer.from('"properties"')
const [CLOSE_BRACKET, NINE, ZERO] = Buffer.from(']90')

export class DeflatedPack implements Column {
  readonly bytes: number

  /**
   * `view` holds a mark for each slot and one more, and then the bits. `survivesChoice` says that no core reaches into
   * its feature's properties.
   */
  constructor(
    readonly view: DataView,
    readonly survivesChoice: boolean
  ) {
    this.bytes = COLUMN_BYTES + view.byteLength
  }

  headBytes(slot: number): number {
    return this.view.getUint8(MARK_BYTES * slot + HEAD_BYTES)
  }

  tailBytes(slot: number): number {
    return this.view.getUint16(MARK_BYTES * slot + TAIL_BYTES)
  }

  coreStartBit(slot: number): number {
    return this.view.getUint32(MARK_BYTES * slot + CORE_BIT)
  }

  coreEndBit(slot: number): number {
    return this.coreStartBit(slot + 1) - this.view.getUint16(MARK_BYTES * slot + JOINT_BITS)
  }
}

export function deflatedOf(pack: Pack): DeflatedPack | undefined {
  const column = pack.columns?.get(COLUMN)
  return column instanceof DeflatedPack ? column : undefined
}

export function isTiny({ bytes }: Pack): boolean {
  return bytes.length < MIN_PACK_BYTES
}

/** Whether the pack is cached, and `deflatePack` is worth trying and has not been. */
export function awaitsDeflating(pack: Pack): boolean {
  const isFit = pack.owner !== undefined && !isTiny(pack) && pack.bytes.length <= MAX_PACK_BYTES
  return isFit && pack.columns?.has(COLUMN) !== true
}

/** Gives each pack that awaits it a `DeflatedPack`, or an empty column if that would not pay. */
export function* deflatePacks(packs: Iterable<Pack>): Steps {
  const deflater = new Deflater(8 * STEP_BYTES)
  for (const pack of packs) {
    if (awaitsDeflating(pack)) setColumn(pack, COLUMN, (yield* deflatePack(pack, deflater)) ?? { bytes: 0 })
    yield
  }
}

function* deflatePack(pack: Pack, deflater: Deflater): Steps<DeflatedPack | undefined> {
  const { offsets } = pack
  const bytes = Buffer.from(pack.bytes.buffer, pack.bytes.byteOffset, pack.bytes.length)
  const count = offsets.length - 1
  const marks = Buffer.alloc(MARK_BYTES * (count + 1))
  const chunks: Buffer[] = [marks]
  let survivesChoice = true
  /** How far the pack has been read. */
  let at = 0
  let yieldAt = STEP_BYTES
  const sample = { bytes: 0, bits: 0 }
  deflater.begin(bytes)
  for (let slot = 0; slot < count; slot++) {
    const feature = bytes.subarray(offsets[slot], offsets[slot + 1])
    const { headBytes, geometryEnd } = findCore(feature)
    const tailBytes = Math.min(feature.length - geometryEnd, MAX_TAIL_BYTES)
    survivesChoice &&= tailBytes === feature.length - geometryEnd
    const coreStart = offsets[slot] + headBytes
    const coreEnd = offsets[slot + 1] - tailBytes
    const jointBit = deflater.bitLength
    // The first joints lack the features that they would refer to, in the pack as in any answer.
    if (slot <= REACH) deflater.remember(at, coreStart)
    else deflater.deflateWell(offsets[slot - 1 - REACH], at, coreStart)
    if (slot > 0) marks.writeUint16BE(deflater.bitLength - jointBit, MARK_BYTES * (slot - 1) + JOINT_BITS)
    marks.writeUint32BE(8 * marks.length + deflater.bitLength, MARK_BYTES * slot + CORE_BIT)
    marks.writeUint8(headBytes, MARK_BYTES * slot + HEAD_BYTES)
    marks.writeUint16BE(tailBytes, MARK_BYTES * slot + TAIL_BYTES)
    at = coreStart
    do {
      deflater.deflateWell(offsets[slot], at, (at = Math.min(coreEnd, at + STEP_BYTES)))
      if (at <= MAX_SAMPLE_BYTES) [sample.bytes, sample.bits] = [at, deflater.bitLength]
      if (at < yieldAt) continue
      yieldAt = at + STEP_BYTES
      chunks.push(deflater.take())
      yield
    } while (at < coreEnd)
  }
  marks.writeUint32BE(8 * marks.length + deflater.bitLength, MARK_BYTES * count + CORE_BIT)
  deflater.end()
  chunks.push(deflater.take())
  const byteLength = deflater.bitLength / 8
  if (byteLength > MAX_SHARE * bytes.length || losesToZlib(bytes.subarray(0, sample.bytes), sample.bits))
    return undefined
  // `copyBits` reads a little past the end.
  const whole = new Uint8Array(marks.length + byteLength + 4)
  for (let i = 0, offset = 0; i < chunks.length; offset += chunks[i++].length) {
    whole.set(chunks[i], offset)
    if (i % 64 === 63) yield
  }
  return new DeflatedPack(new DataView(whole.buffer), survivesChoice)
}

/**
 * From the first `]` to the last digit before the properties. Odd text, as in an id, can mislead this, which costs only
 * some compression: the core still ends before the properties.
 */
function findCore(feature: Buffer): { headBytes: number; geometryEnd: number } {
  let geometryEnd = Math.max(0, feature.indexOf(PROPERTIES))
  for (let left = 16; left > 0 && geometryEnd > 0 && !isDigit(feature[geometryEnd - 1]); left--) geometryEnd--
  const bracket = feature.indexOf(CLOSE_BRACKET)
  return { headBytes: Math.min(Math.max(0, bracket), geometryEnd, MAX_HEAD_BYTES), geometryEnd }
}

function isDigit(byte: number): boolean {
  return byte >= ZERO && byte <= NINE
}

function losesToZlib(sample: Buffer, bits: number): boolean {
  if (sample.length < MIN_SAMPLE_BYTES || bits / 8 < SMALL_SHARE * sample.length) return false
  return bits / 8 > MAX_EXCESS * deflateRawSync(sample, { level: constants.Z_BEST_SPEED }).length
}
