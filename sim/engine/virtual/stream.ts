import type { Random } from '../../../runtime/random.js'
import type { ByteStream, StreamListener } from '../../../wire/rpc/byte-stream.js'
import type { VirtualProcess } from './process.js'
import type { Timeline } from './timeline.js'

/** Bytes written and not yet read, past which `write` asks its caller to wait. */
const WINDOW_BYTES = 256 * 1024
const MAX_PIECE_BYTES = 64 * 1024
/** The share of writes that arrive in two pieces, however short they are. */
const SPLIT_WRITE_SHARE = 0.05

/** What a stream needs of the network it crosses. */
export interface PacketNetwork {
  readonly timeline: Timeline
  readonly random: Random
  /** Queues the bytes on the sender's uplink, and says in how long they will have arrived. */
  transitMs: (from: VirtualProcess, to: VirtualProcess, byteLength: number) => number
  /** Whether a packet gets to a machine that is switched on. */
  reaches: (from: VirtualProcess, to: VirtualProcess) => boolean
  /** Calls `retry` some time after a partition heals or a machine starts. */
  retryWhenReachable: (retry: () => void) => void
}

/** Bytes, or the reason why the stream ends. */
type Piece = Uint8Array | string

/** One end of a connection that behaves as TCP does: what is written arrives in order, late, or never. */
export class VirtualStream implements ByteStream {
  private other: VirtualStream = this
  private listener: StreamListener | undefined
  private isClosed = false
  private readonly outbox: Array<{ piece: Piece; dueMs: number }> = []
  private readonly inbox: Piece[] = []
  private unreadBytes = 0
  private owesDrain = false

  private constructor(
    private readonly network: PacketNetwork,
    private readonly owner: VirtualProcess,
    private readonly open: Set<VirtualStream>
  ) {
    open.add(this)
  }

  /** Each end stays in its owner's set for as long as it is open. */
  static pair(
    network: PacketNetwork,
    ...ends: Array<{ process: VirtualProcess; streams: Set<VirtualStream> }>
  ): VirtualStream[] {
    const [a, b] = ends.map(({ process, streams }) => new VirtualStream(network, process, streams))
    a.other = b
    b.other = a
    return [a, b]
  }

  listen(listener: StreamListener): void {
    this.listener = listener
    if (this.inbox.length > 0) this.network.timeline.after(0, this.read)
  }

  write(bytes: Uint8Array): boolean {
    if (this.isClosed || this.owner.death !== undefined) return true
    const { random } = this.network
    let start = random() < SPLIT_WRITE_SHARE ? Math.floor(random() * Math.min(bytes.length, MAX_PIECE_BYTES)) : 0
    if (start > 0) this.send(bytes.subarray(0, start))
    for (; start < bytes.length; start += MAX_PIECE_BYTES) this.send(bytes.subarray(start, start + MAX_PIECE_BYTES))
    this.unreadBytes += bytes.length
    this.owesDrain ||= this.unreadBytes >= WINDOW_BYTES
    return !this.owesDrain
  }

  close(): void {
    if (this.owner.death === undefined) this.end('closed by the other side')
  }

  /** What the owner has not sent yet is lost. */
  ownerDied(): void {
    this.outbox.length = Math.min(this.outbox.length, 1)
    if (this.owner.death === 'reset') this.end('connection reset')
  }

  private end(reason: string): void {
    if (this.isClosed) return
    this.shut()
    this.send(reason)
  }

  private shut(): void {
    this.isClosed = true
    this.open.delete(this)
  }

  private send(piece: Piece): void {
    const { timeline } = this.network
    const delayMs = this.network.transitMs(this.owner, this.other.owner, piece.length)
    if (this.outbox.push({ piece, dueMs: timeline.elapsedMs + delayMs }) === 1) timeline.after(delayMs, this.arrive)
  }

  private readonly arrive = (): void => {
    const { network, other, outbox } = this
    if (!network.reaches(this.owner, other.owner)) {
      if (this.owner.death === undefined) network.retryWhenReachable(this.arrive)
      return
    }
    const { piece } = outbox.shift() as { piece: Piece }
    if (outbox.length > 0) network.timeline.after(outbox[0].dueMs - network.timeline.elapsedMs, this.arrive)
    if (other.owner.death !== undefined) {
      // The machine is on but the process is dead, so the machine answers with a reset.
      other.shut()
      if (typeof piece !== 'string' && other.outbox.length === 0) other.send('connection reset')
    } else if (other.inbox.push(piece) === 1 && other.listener !== undefined) {
      other.read()
    }
  }

  private readonly read = (): void => {
    this.owner.perform(() => {
      const piece = this.inbox.shift() as Piece
      if (this.inbox.length > 0) this.network.timeline.after(0, this.read)
      if (this.isClosed) return
      if (typeof piece === 'string') {
        this.shut()
        this.listener?.close(piece)
      } else {
        this.other.acknowledge(piece.length)
        this.listener?.data(piece)
      }
    })
  }

  private acknowledge(byteLength: number): void {
    this.unreadBytes -= byteLength
    if (!this.owesDrain || this.unreadBytes > WINDOW_BYTES / 2) return
    this.owesDrain = false
    this.owner.clock.after(this.owner.accessMs + this.other.owner.accessMs, () => {
      if (!this.isClosed && !this.owesDrain) this.listener?.drain()
    })
  }
}
