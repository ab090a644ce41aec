import type { ByteStream } from './byte-stream.js'
import { type FramedMessage, MAX_CHUNK_BYTES, frameOf } from './frames.js'

/** Added to the size of each queued message, so that a flood of empty ones also reaches the limit. */
const MESSAGE_OVERHEAD_BYTES = 128

/**
 * Writes messages to a stream, one frame at a time and only while it has room. Small messages share the stream
 * evenly with the chunks of large ones, by bytes, so a heartbeat never waits for a whole answer.
 */
export class Outbox {
  queuedBytes = 0
  private readonly small: FramedMessage[] = []
  private readonly large: FramedMessage[] = []
  /** How much of `large[0]` has been written. */
  private offset = 0
  private isFull = false
  /** Bytes of small messages written since the last chunk of a large one. */
  private smallBytes = 0

  constructor(private readonly stream: Pick<ByteStream, 'write'>) {}

  send(message: FramedMessage): void {
    const queue = message.payload.length > MAX_CHUNK_BYTES ? this.large : this.small
    queue.push(message)
    this.queuedBytes += MESSAGE_OVERHEAD_BYTES + message.payload.length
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
    const message = this.small.shift()!
    this.queuedBytes -= MESSAGE_OVERHEAD_BYTES + message.payload.length
    return frameOf(message, 0)
  }

  private nextChunk(): Uint8Array {
    const [message] = this.large
    const frame = frameOf(message, this.offset)
    this.offset += MAX_CHUNK_BYTES
    if (this.offset >= message.payload.length) {
      this.large.shift()
      this.offset = 0
      this.queuedBytes -= MESSAGE_OVERHEAD_BYTES + message.payload.length
    }
    return frame
  }
}
