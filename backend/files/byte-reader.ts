import { DiscoError } from '../../runtime/errors.js'

/** Reads a stream of chunks in pieces of a given size. */
export class ByteReader {
  /** Bytes consumed so far. */
  position = 0
  private pending: Buffer = Buffer.alloc(0)

  constructor(private readonly chunks: AsyncIterator<Buffer, void>) {}

  async isAtEnd(): Promise<boolean> {
    while (this.pending.length === 0) {
      const next = await this.chunks.next()
      if (next.done === true) return true
      this.pending = next.value
    }
    return false
  }

  async read(byteCount: number): Promise<Buffer> {
    const pieces: Buffer[] = []
    await this.consume(byteCount, piece => pieces.push(piece))
    return pieces.length === 1 ? pieces[0] : Buffer.concat(pieces)
  }

  skip(byteCount: number): Promise<void> {
    return this.consume(byteCount, () => {})
  }

  private async consume(byteCount: number, take: (piece: Buffer) => void): Promise<void> {
    for (let missing = byteCount; missing > 0;) {
      if (this.pending.length === 0 && (await this.isAtEnd())) {
        throw new DiscoError(
          'invalid',
          `the file is truncated: it ends at byte ${this.position}, in the middle of its data`
        )
      }
      const piece = this.pending.subarray(0, missing)
      this.pending = this.pending.subarray(piece.length)
      this.position += piece.length
      missing -= piece.length
      take(piece)
    }
  }
}
