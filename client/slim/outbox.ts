import type { ByteStream } from '../../wire/byte-stream.js'
import { type Envelope, MAX_CHUNK_BYTES, frameOf } from '../../wire/frames.js'

/** Stands in for wire/outbox.ts in bundles, by package.json's `browser` map. A WebSocket always has room, so nothing is queued. */
export class Outbox {
  readonly queuedBytes = 0

  constructor (private readonly stream: Pick<ByteStream, 'write'>) {}

  send (envelope: Envelope): void {
    let offset = 0
    do {
      this.stream.write(frameOf(envelope, offset))
      offset += MAX_CHUNK_BYTES
    } while (offset < envelope.payload.length)
  }

  drained (): void {}
}
