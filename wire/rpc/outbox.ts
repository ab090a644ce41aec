import type { ByteStream } from './byte-stream.js'
import { type Envelope, MAX_CHUNK_BYTES, frameOf } from './frames.js'

/** A queued message counts as at least this much, so that a flood of empty ones meets the bound too. */
const ENVELOPE_BYTES = 128

/**
 * Writes messages to a stream, one frame at a time and only while it has room. Small messages share the stream
 * evenly with the chunks of large ones, by bytes, so a heartbeat never waits for a whole answer.
 */
export class Outbox {
  queuedBytes = 0
  private readonly small: Envelope[] = []
  private readonly large: Envelope[] = []
  /** How much of `large[0]` has been written. */
  private offset = 0
  private isFull = false
  /** Written since the last chunk. */
  private smallBytes = 0

  constructor(private readonly stream: Pick<ByteStream, 'write'>) {}

  send(envelope: Envelope): void {
    const queue = envelope.payload.length > MAX_CHUNK_BYTES ? this.large : this.small
    queue.push(envelope)
    this.queuedBytes += ENVELOPE_BYTES + envelope.payload.length
    this.flush()
  }

  drained(): void {
    this.isFull = false
    this.flush()
  }

  private flush(): void {
    while (!this.isFull && this.queuedBytes > 0) {
      const isSmall = this.large.length === 0 || (this.small.length > 0 && this.smallBytes < MAX_CHUNK_BYTES)
      const frame = isSmall ? this.nextSmall() : this.nextChunk()
      this.smallBytes = isSmall ? this.smallBytes + frame.length : 0
      this.isFull = !this.stream.write(frame)
    }
  }

  private nextSmall(): Uint8Array {
    const envelope = this.small.shift()!
    this.queuedBytes -= ENVELOPE_BYTES + envelope.payload.length
    return frameOf(envelope, 0)
  }

  private nextChunk(): Uint8Array {
    const [envelope] = this.large
    const frame = frameOf(envelope, this.offset)
    this.offset += MAX_CHUNK_BYTES
    if (this.offset >= envelope.payload.length) {
      this.large.shift()
      this.offset = 0
      this.queuedBytes -= ENVELOPE_BYTES + envelope.payload.length
    }
    return frame
  }
}
