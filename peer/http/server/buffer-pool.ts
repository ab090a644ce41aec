const SMALLEST_SIZE_BITS = 13
const LARGEST_SIZE_BITS = 22
const MAX_IDLE_BYTES = 16 * 1024 * 1024

/** Reuses response buffers. A new buffer costs page faults, and then lingers until garbage collection. */
export class BufferPool {
  private readonly idleBySizeBits: Buffer[][] = Array.from({ length: LARGEST_SIZE_BITS + 1 }, () => [])
  private idleBytes = 0

  /** A buffer of at least this length, holding old data. */
  take(byteLength: number): Buffer {
    const bits = Math.max(SMALLEST_SIZE_BITS, sizeBits(byteLength))
    if (bits > LARGEST_SIZE_BITS) return Buffer.allocUnsafeSlow(byteLength)
    const buffer = this.idleBySizeBits[bits].pop()
    if (buffer === undefined) return Buffer.allocUnsafeSlow(1 << bits)
    this.idleBytes -= buffer.length
    return buffer
  }

  /** Returns a buffer from `take` to the pool. Nothing may read it afterwards. */
  give(buffer: Buffer): void {
    const bits = sizeBits(buffer.length)
    if (bits > LARGEST_SIZE_BITS || this.idleBytes + buffer.length > MAX_IDLE_BYTES) return
    this.idleBySizeBits[bits].push(buffer)
    this.idleBytes += buffer.length
  }
}

function sizeBits(byteLength: number): number {
  return Math.ceil(Math.log2(byteLength))
}
