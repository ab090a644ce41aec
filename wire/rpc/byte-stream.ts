/** A reliable, ordered, two-way stream of bytes: a libp2p stream, a WebSocket, or a simulated link. */
export interface ByteStream {
  /** Starts delivery. Called once; nothing that arrived earlier is lost. */
  listen: (listener: StreamListener) => void
  /** Queues the bytes, which it may keep. False means that the buffer is full: wait for `drain` before writing more. */
  write: (bytes: Uint8Array) => boolean
  /** Sends what is queued, then ends the stream in both directions. */
  close: () => void
}

export interface StreamListener {
  /** Bytes arrive in pieces of any size. */
  data: (bytes: Uint8Array) => void
  drain: () => void
  /** The other side closed, or the connection broke. */
  close: (reason: string) => void
}
