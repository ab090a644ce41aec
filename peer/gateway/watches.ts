import { decodeExpression } from '../../model/filter/expression-codec.js'
import type { Sink } from '../../push/delivery/push.js'
import { eventToWire } from '../../push/rules/event-codec.js'
import type { FeatureEventKind, WatchEvent } from '../../push/rules/events.js'
import type { Subscriber } from '../../push/rules/watch/subscriber.js'
import type { Watches } from '../../push/rules/watch/watches.js'
import type { Clock } from '../../runtime/clock.js'
import type { MessageOf } from '../../wire/rpc/protocol.js'
import type { Client, Service } from './service.js'
import type * as wire from '../../wire/codec/generated/messages.js'

/**
 * The most bytes that may be in flight without a receipt. Further events wait in their watch queues, where they can
 * still be reordered and superseded, and not in the kernel's buffers, where they cannot.
 */
const WINDOW_BYTES = 256 * 1024
const BATCH_BYTES = 32 * 1024
/** An allowance for the size of an event's fields other than its feature, and for its share of the batch's. */
const FRAMING_BYTES = 100
/** A receipt is asked for after this many bytes or this long, whichever comes first. */
const RECEIPT_BYTES = WINDOW_BYTES / 4
const RECEIPT_MS = 5000

interface WatchConnection {
  notify: (message: MessageOf<'WatchEvents'>) => void
  disconnect: (reason: string) => void
}

interface WatchService extends Service {
  notices: { [Type in 'StopWatch' | 'WatchReceipt']: (message: MessageOf<Type>) => void }
}

/** Serves a client's watches. Events go to it as notices. */
export function watchService(client: Pick<Client, 'node' | 'clock'> & WatchConnection): WatchService {
  const watches = new GatewayWatches(client.node.watches, client.clock, client)
  return {
    handlers: { StartWatch: message => watches.request(message), MoveWatch: message => watches.request(message) },
    notices: { StopWatch: message => watches.notice(message), WatchReceipt: message => watches.notice(message) },
    close: () => watches.closed()
  }
}

class GatewayWatches implements Sink {
  private subscriber?: Subscriber
  private batch: wire.WatchEvent[] = []
  private serial = 0
  /** Running totals of bytes: batched, written, covered by a request for a receipt, and confirmed by a receipt. */
  private readonly bytes = { batched: 0, written: 0, asked: 0, received: 0 }
  private askedMs = -Infinity
  private readonly awaited = new Map<number, { sentMs: number; total: number; inFlight: number }>()
  private leastRoundTripMs = Infinity

  constructor(
    private readonly watches: Watches,
    private readonly clock: Clock,
    private readonly connection: WatchConnection
  ) {}

  async request(message: MessageOf<'StartWatch' | 'MoveWatch'>): Promise<MessageOf<'WatchAccepted'>> {
    const subscriber = (this.subscriber ??= this.watches.subscribe(this))
    const filter = decodeExpression(message.filter)
    if (message.type === 'MoveWatch') {
      subscriber.move(message.watch, filter)
    } else {
      const { watch, collection, ids, events, toleranceMeters, withinMs, cursor, wantsPatches } = message
      await subscriber.start(
        watch,
        {
          collection,
          filter,
          ids: ids.length === 0 ? undefined : ids,
          events: events as FeatureEventKind[],
          toleranceMeters,
          withinMs: withinMs === 0 ? undefined : withinMs
        },
        { cursor: cursor === '' ? undefined : cursor, wantsPatches }
      )
    }
    return { type: 'WatchAccepted' }
  }

  notice(message: MessageOf<'StopWatch' | 'WatchReceipt'>): void {
    if (message.type === 'StopWatch') return this.subscriber?.stop(message.watch)
    const awaited = this.awaited.get(message.serial)
    if (awaited === undefined) return
    for (const serial of this.awaited.keys()) if (serial <= message.serial) this.awaited.delete(serial)
    const roundTripMs = this.clock.now() - awaited.sentMs
    this.leastRoundTripMs = Math.min(this.leastRoundTripMs, roundTripMs)
    this.bytes.received = awaited.total
    // The receipt's own travel time is estimated as half the quickest round trip.
    this.subscriber?.measured(awaited.inFlight, roundTripMs - this.leastRoundTripMs / 2)
    this.subscriber?.drained()
  }

  /** The connection has ended. */
  closed(): void {
    this.subscriber?.close()
  }

  hasRoom(): boolean {
    return this.bytes.batched - this.bytes.received < WINDOW_BYTES
  }

  send(event: WatchEvent): void {
    const { bytes } = this
    const sent = eventToWire(event)
    this.batch.push(sent)
    bytes.batched += sent.patches.reduce((sum, patch) => sum + patch.bytes.length, FRAMING_BYTES + sent.feature.length)
    if (bytes.batched - bytes.written >= BATCH_BYTES) this.flush()
  }

  flush(): void {
    const { bytes, batch: events } = this
    if (events.length === 0) return
    const serial = this.serial++
    const nowMs = this.clock.now()
    const inFlight = bytes.batched - (this.awaited.size > 0 ? bytes.received : bytes.written)
    const wantsReceipt =
      bytes.batched - bytes.asked >= RECEIPT_BYTES || (this.awaited.size === 0 && nowMs - this.askedMs >= RECEIPT_MS)
    this.batch = []
    bytes.written = bytes.batched
    if (wantsReceipt) {
      this.awaited.set(serial, { sentMs: nowMs, total: bytes.written, inFlight })
      bytes.asked = bytes.written
      this.askedMs = nowMs
    }
    this.connection.notify({ type: 'WatchEvents', serial, wantsReceipt, events })
  }

  close(reason: string): void {
    this.connection.disconnect(reason)
  }
}
