// Writes deflate's bits. zlib cannot be used for this, since it neither takes a Huffman code from its caller nor lets
// bits that were made earlier into a block.
import {
  type Code,
  DISTANCE_CODES,
  LENGTH_CODES,
  LITERAL_CODES,
  MAX_MATCH,
  MIN_MATCH,
  WINDOW_BYTES
} from './huffman-code.js'

const HASH_BITS = 12
/** How many earlier places `deflateWell` tries for each match. */
const MAX_CANDIDATES = 16
const NO_INPUT = new DataView(new ArrayBuffer(0))

/**
 * Compresses the parts of one input in their order. The caller must `take` the output before it fills the buffer: a
 * byte of input makes less than two.
 */
export class Deflater {
  private readonly bytes: Uint8Array
  private readonly output: DataView
  private takenBytes = 0
  /** The whole bytes in the buffer. */
  private length = 0
  /** The bits that do not yet fill a byte, and their number. */
  private pending = 0
  private pendingBits = 0
  private input: DataView = NO_INPUT
  /** By the hash of four bytes, where in the input they were last seen. Only a hint: every match is compared. */
  private readonly lastSeen = new Int32Array(1 << HASH_BITS)
  /** By a place in the window, the one before it with the same hash. */
  private readonly seenBefore = new Int32Array(WINDOW_BYTES)

  constructor(capacityBytes: number) {
    this.bytes = new Uint8Array(capacityBytes)
    this.output = new DataView(this.bytes.buffer)
  }

  /** How many bits have been written since `begin`. */
  get bitLength(): number {
    return 8 * (this.takenBytes + this.length) + this.pendingBits
  }

  begin(input: Uint8Array): void {
    this.input = new DataView(input.buffer, input.byteOffset, input.length)
    this.lastSeen.fill(-WINDOW_BYTES - 1)
    this.takenBytes = this.length = this.pending = this.pendingBits = 0
  }

  /** Removes the whole bytes written so far, and returns a copy of them. */
  take(): Buffer {
    const taken = Buffer.allocUnsafe(this.length)
    taken.set(this.bytes.subarray(0, this.length))
    this.takenBytes += this.length
    this.length = 0
    return taken
  }

  /** Pads the last byte, and lets go of the input. */
  end(): void {
    this.put(-this.pendingBits & 7)
    this.input = NO_INPUT
  }

  put(code: Code): void {
    const word = this.pending | ((code >>> 5) << this.pendingBits)
    const bits = this.pendingBits + (code & 31)
    this.output.setInt32(this.length, word, true)
    this.length += bits >> 3
    this.pending = word >>> (bits & 24)
    this.pendingBits = bits & 7
  }

  putByte(byte: number): void {
    this.put(((byte & 255) << 5) | 8)
  }

  /** Appends the bits `from` to `to` of `source`. It reads up to four bytes past them. */
  copyBits(source: DataView, from: number, to: number): void {
    const leading = Math.min(-from & 7, to - from)
    this.put((((source.getUint8(from >>> 3) >> (from & 7)) & ~(-1 << leading)) << 5) | leading)
    let at = (from + leading) >>> 3
    let bits = to - from - leading
    const { output, pendingBits } = this
    let { length, pending } = this
    for (; bits >= 32; bits -= 32, at += 4, length += 4) {
      const word = source.getInt32(at, true)
      output.setInt32(length, pending | (word << pendingBits), true)
      // In two shifts, because a shift by 32 would do nothing.
      pending = (word >>> 1) >>> (31 - pendingBits)
    }
    this.length = length
    this.pending = pending
    const last = source.getInt32(at, true) & ~(-1 << bits)
    this.put(((last & 0xffff) << 5) | Math.min(bits, 16))
    if (bits > 16) this.put(((last >>> 16) << 5) | (bits - 16))
  }

  /**
   * Compresses `from` to `to` quickly: it tries one earlier place for each match, and remembers none inside a match.
   * All of the input before `from` must be in the stream already.
   */
  deflate(from: number, to: number): void {
    const { input, output, lastSeen } = this
    // `put` is spelt out on local variables, since this loop is most of what a compressed hit costs.
    let { length, pending, pendingBits } = this
    while (from < to) {
      let code = LITERAL_CODES[input.getUint8(from)]
      let taken = 1
      if (from + MIN_MATCH <= to) {
        const word = input.getInt32(from, true)
        const hash = hashOf(word)
        const earlier = lastSeen[hash]
        lastSeen[hash] = from
        if (from - earlier <= WINDOW_BYTES && input.getInt32(earlier, true) === word) {
          taken = matchLength(input, earlier, from, to)
          code = LENGTH_CODES[taken]
          pending |= (code >> 5) << pendingBits
          pendingBits += code & 31
          output.setInt32(length, pending, true)
          length += pendingBits >> 3
          pending >>= pendingBits & 24
          pendingBits &= 7
          code = DISTANCE_CODES[from - earlier]
        }
      }
      pending |= (code >> 5) << pendingBits
      pendingBits += code & 31
      output.setInt32(length, pending, true)
      length += pendingBits >> 3
      pending >>= pendingBits & 24
      pendingBits &= 7
      from += taken
    }
    this.length = length
    this.pending = pending
    this.pendingBits = pendingBits
  }

  /** Lets `deflateWell` refer to these bytes, which it has not been given. Places must come in rising order. */
  remember(from: number, to: number): void {
    const { input, lastSeen, seenBefore } = this
    for (to = Math.min(to, input.byteLength - 3); from < to; from++) {
      const hash = hashOf(input.getInt32(from, true))
      seenBefore[from % WINDOW_BYTES] = lastSeen[hash]
      lastSeen[hash] = from
    }
  }

  /** Compresses `from` to `to` with more care, and refers to nothing before `floor`. */
  deflateWell(floor: number, from: number, to: number): void {
    const { input, lastSeen, seenBefore } = this
    while (from < to) {
      let length = 1
      let distance = 0
      let mostSaved = 0
      const lowest = Math.max(floor, from - WINDOW_BYTES)
      let earlier = from + MIN_MATCH <= to ? lastSeen[hashOf(input.getInt32(from, true))] : -1
      for (let tries = 0; earlier >= lowest && tries < MAX_CANDIDATES; tries++) {
        const found = matchLength(input, earlier, from, to)
        // A digit takes about four bits as a literal.
        const saved = 4 * found - (LENGTH_CODES[found] & 31) - (DISTANCE_CODES[from - earlier] & 31)
        if (found >= MIN_MATCH && saved > mostSaved) {
          mostSaved = saved
          length = found
          distance = from - earlier
        }
        earlier = seenBefore[earlier % WINDOW_BYTES]
      }
      this.put(distance === 0 ? LITERAL_CODES[input.getUint8(from)] : LENGTH_CODES[length])
      if (distance > 0) this.put(DISTANCE_CODES[distance])
      this.remember(from, (from += length))
    }
  }
}

function hashOf(word: number): number {
  return Math.imul(word, 0x9e3779b1) >>> (32 - HASH_BITS)
}

/** How many bytes from `at`, and before `end`, repeat those from `earlier`. */
function matchLength(input: DataView, earlier: number, at: number, end: number): number {
  const most = Math.min(MAX_MATCH, end - at)
  let length = 0
  for (; length + 4 <= most; length += 4) {
    const difference = input.getInt32(earlier + length, true) ^ input.getInt32(at + length, true)
    // The lowest bit that is set lies in the first byte that differs.
    if (difference !== 0) return length + ((31 - Math.clz32(difference & -difference)) >> 3)
  }
  while (length < most && input.getUint8(earlier + length) === input.getUint8(at + length)) length++
  return length
}
