import { concatenate } from '../../runtime/bytes.js'
import { malformed } from '../codec/decode.js'

/**
 * A frame is a 9-byte header and a chunk of a message:
 *
 *     u32 chunk length | u32 request id | u8 kind, plus 0x80 if further chunks follow | chunk
 *
 * Numbers are little-endian. Single-chunk messages may come between the chunks of a large one.
 * Two large ones never overlap.
 */
export const FRAME_KINDS = ['request', 'reply', 'notice', 'cancel', 'ping', 'pong'] as const
export type FrameKind = (typeof FRAME_KINDS)[number]

export const MAX_CHUNK_BYTES = 60 * 1024
export const MAX_MESSAGE_BYTES = 128 * 1024 * 1024
const HEADER_BYTES = 9
const CONTINUES = 0x80

export interface FramedMessage {
  kind: FrameKind
  id: number
  payload: Uint8Array
}

/** The frame that carries the message's chunk at `offset`. */
export function frameOf({ kind, id, payload }: FramedMessage, offset: number): Uint8Array {
  const chunk = payload.subarray(offset, offset + MAX_CHUNK_BYTES)
  const frame = new Uint8Array(HEADER_BYTES + chunk.length)
  for (let i = 0; i < 4; i++) {
    frame[i] = chunk.length >>> (8 * i)
    frame[4 + i] = id >>> (8 * i)
  }
  frame[8] = FRAME_KINDS.indexOf(kind) | (offset + chunk.length < payload.length ? CONTINUES : 0)
  frame.set(chunk, HEADER_BYTES)
  return frame
}

/** Turns a stream's bytes back into messages. It holds only bytes that arrived, whatever a header promises. */
export class FrameReader {
  private buffered: Uint8Array[] = []
  private bufferedBytes = 0
  private neededBytes = HEADER_BYTES
  private large?: { kind: FrameKind; id: number; chunks: Uint8Array[]; bytes: number }

  constructor(
    public maxMessageBytes: number,
    private readonly deliver: (message: FramedMessage) => void
  ) {}

  /** Throws on a forged or oversized frame, after which the stream is of no further use. */
  push(bytes: Uint8Array): void {
    this.buffered.push(bytes)
    this.bufferedBytes += bytes.length
    if (this.bufferedBytes < this.neededBytes) return
    let rest = this.buffered.length === 1 ? bytes : concatenate(this.buffered)
    this.neededBytes = HEADER_BYTES
    while (rest.length >= HEADER_BYTES) {
      const length = uintAt(rest, 0)
      const kind = FRAME_KINDS[rest[8] & ~CONTINUES]
      if (length > MAX_CHUNK_BYTES)
        throw malformed(`a frame of ${length} bytes is over the limit of ${MAX_CHUNK_BYTES}`)
      if (kind === undefined) throw malformed('a frame is of no known kind')
      const end = HEADER_BYTES + length
      if (rest.length < end) {
        this.neededBytes = end
        break
      }
      this.take(kind, uintAt(rest, 4), rest.subarray(HEADER_BYTES, end), rest[8] >= CONTINUES)
      rest = rest.subarray(end)
    }
    this.buffered = rest.length === 0 ? [] : [rest]
    this.bufferedBytes = rest.length
  }

  private take(kind: FrameKind, id: number, chunk: Uint8Array, continues: boolean): void {
    const isPartOfLarge = this.large?.kind === kind && this.large.id === id
    if (!continues && !isPartOfLarge) return this.deliver({ kind, id, payload: chunk })
    if (this.large !== undefined && !isPartOfLarge) throw malformed('two large messages overlap')
    if (continues && chunk.length < MAX_CHUNK_BYTES) throw malformed('a chunk is cut short')
    const large = (this.large ??= { kind, id, chunks: [], bytes: 0 })
    large.chunks.push(chunk)
    large.bytes += chunk.length
    if (large.bytes > this.maxMessageBytes) throw malformed(`it is over the limit of ${this.maxMessageBytes} bytes`)
    if (continues) return
    this.large = undefined
    this.deliver({ kind, id, payload: concatenate(large.chunks) })
  }
}

function uintAt(bytes: Uint8Array, at: number): number {
  return (bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)) >>> 0
}
