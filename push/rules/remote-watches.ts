import { applyPatch } from '../../model/change/patch.js'
import type { FeatureId } from '../../model/feature/feature.js'
import type { Expression } from '../../model/filter/expression.js'
import { encodeExpression } from '../../model/filter/expression-codec.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError, isOutOfReach, messageOf } from '../../runtime/errors.js'
import { Semaphore } from '../../runtime/semaphore.js'
import { malformed } from '../../wire/codec/decode.js'
import type { MessageOf } from '../../wire/rpc/protocol.js'
import { eventFromWire } from './event-codec.js'
import { FEATURE_EVENTS, type RuleRequest, type WatchEvent, type WatchUpdate } from './events.js'

const RETRY_MS = 1000
/** Starts and moves under way at once. A gateway takes only so many requests from one client. */
const MAX_REQUESTS = 32
/** Batches that overtook a large one. A peer's window holds fewer. */
const MAX_EARLY_BATCHES = 4096

/** A connection to a peer's gateway. */
export interface WatchLink {
  request: (message: MessageOf<'StartWatch' | 'MoveWatch'>) => Promise<unknown>
  notify: (message: MessageOf<'StopWatch' | 'WatchReceipt'>) => void
}

export interface RemoteWatch {
  /** Each member's GeoJSON. Kept only for a rule that has all three events. */
  readonly members: ReadonlyMap<FeatureId, Uint8Array>
  /** Gives the rule another filter. The difference follows, then `ready`. */
  move: (filter: Expression) => void
  stop: () => void
}

interface Watched {
  rule: RuleRequest
  listener: (happening: WatchUpdate) => void
  members: Map<FeatureId, Uint8Array>
  keepsMembers: boolean
  cursor: string
  /** The listener was last told `offline`. */
  isOffline: boolean
}

/** A client's side of its watches. They outlive connections: on each new one they resume, at whichever peer that is. */
export class RemoteWatches {
  /** By number. Each start takes a new one, so events and replies meant for an earlier start find nothing. */
  private readonly byNumber = new Map<number, Watched>()
  private readonly numbers = new Map<Watched, number>()
  /** The numbers that the peer has accepted, and that have no request under way, with the rule it has for each. */
  private readonly settled = new Map<number, RuleRequest>()
  private readonly early = new Map<number, MessageOf<'WatchEvents'>>()
  private link?: WatchLink
  private requests = new Semaphore(MAX_REQUESTS)
  private lastNumber = 0
  private serial = 0

  constructor(private readonly clock: Pick<Clock, 'after'>) {}

  /** Whether any watch is. */
  get isOffline(): boolean {
    return [...this.numbers.keys()].some(({ isOffline }) => isOffline)
  }

  /** The listener must not throw. A rule that is refused gets `failed`. */
  watch(rule: RuleRequest, listener: (happening: WatchUpdate) => void): RemoteWatch {
    const keepsMembers = FEATURE_EVENTS.every(kind => rule.events?.includes(kind) ?? true)
    const watched: Watched = { rule, listener, members: new Map(), keepsMembers, cursor: '', isOffline: false }
    this.start(watched)
    return {
      members: watched.members,
      move: filter => {
        watched.rule = { ...watched.rule, filter }
        this.moveIfDue(watched)
      },
      stop: () => this.stop(watched)
    }
  }

  connected(link: WatchLink): void {
    this.disconnected()
    this.link = link
    for (const watched of [...this.numbers.keys()]) this.start(watched)
  }

  /** Listeners are not told. */
  disconnected(): void {
    this.link = undefined
    this.byNumber.clear()
    this.settled.clear()
    this.early.clear()
    this.requests = new Semaphore(MAX_REQUESTS)
    this.serial = 0
  }

  /** Throws if the peer broke the protocol. */
  receive(batch: MessageOf<'WatchEvents'>): void {
    if (this.early.set(batch.serial, batch).size > MAX_EARLY_BATCHES) throw malformed('a batch of events is missing')
    for (let next; (next = this.early.get(this.serial)) !== undefined;) {
      this.early.delete(this.serial++)
      if (next.wantsReceipt) this.link?.notify({ type: 'WatchReceipt', serial: next.serial })
      for (const event of next.events) this.apply(eventFromWire(event))
    }
  }

  private apply(event: WatchEvent): void {
    const watched = this.byNumber.get(event.watch)
    if (watched === undefined) return
    const { members, listener } = watched
    if (event.kind === 'update' && event.json.length === 0) {
      const json = (event.patches ?? []).reduce(
        (base: Uint8Array | undefined, patch) => base && applyPatch(base, patch),
        members.get(event.id)
      )
      if (json === undefined) return this.startAnew(watched)
      event.json = json
    }
    if (event.cursor !== '') watched.cursor = event.cursor
    switch (event.kind) {
      case 'progress':
        return
      case 'enter':
      case 'update':
        if (watched.keepsMembers) members.set(event.id, event.json)
        return listener({ kind: event.kind, id: event.id, json: event.json })
      case 'leave':
        members.delete(event.id)
        return listener({ kind: 'leave', id: event.id })
      case 'ready':
        // A peer says this only while it is in touch with the source, and it may not be the peer that said `offline`.
        this.setOffline(watched, undefined)
        if (this.numbers.has(watched)) listener({ kind: 'ready' })
        return
      case 'resync':
        members.clear()
        return listener({ kind: 'resync', reason: event.reason })
      case 'offline':
        return this.setOffline(watched, event.reason)
      case 'online':
        return this.setOffline(watched, undefined)
      case 'failed':
        return this.fail(watched, event.error)
    }
  }

  private start(watched: Watched): void {
    const watch = ++this.lastNumber
    this.numbers.set(watched, watch)
    if (this.link === undefined) return
    this.byNumber.set(watch, watched)
    const { collection, filter, ids = [], events = FEATURE_EVENTS, toleranceMeters = 0, withinMs = 0 } = watched.rule
    const { cursor, keepsMembers: wantsPatches } = watched
    void this.ask(watched, {
      type: 'StartWatch',
      watch,
      collection,
      filter: encodeExpression(filter),
      ids,
      events,
      toleranceMeters,
      withinMs,
      cursor,
      wantsPatches
    })
  }

  private moveIfDue(watched: Watched): void {
    const watch = this.numbers.get(watched) ?? 0
    if ((this.settled.get(watch) ?? watched.rule) === watched.rule) return
    this.settled.delete(watch)
    void this.ask(watched, { type: 'MoveWatch', watch, filter: encodeExpression(watched.rule.filter) })
  }

  /** One request at a time for a watch: a short message can overtake a long one. */
  private async ask(watched: Watched, message: MessageOf<'StartWatch' | 'MoveWatch'>): Promise<void> {
    const { link } = this
    const { rule } = watched
    const { watch } = message
    try {
      await this.requests.run(async () => this.byNumber.has(watch) && (await link!.request(message)))
      if (!this.byNumber.has(watch)) return this.link === link ? link!.notify({ type: 'StopWatch', watch }) : undefined
      this.settled.set(watch, rule)
      this.moveIfDue(watched)
    } catch (error) {
      if (this.link === link) link!.notify({ type: 'StopWatch', watch })
      if (!this.byNumber.delete(watch)) return
      if (!isOutOfReach(error))
        return this.fail(watched, error instanceof DiscoError ? error : new DiscoError('internal', messageOf(error)))
      this.clock.after(RETRY_MS, () => {
        if (this.numbers.get(watched) === watch) this.start(watched)
      })
      this.setOffline(watched, error.message)
    }
  }

  /** Invariant 7: a patch that does not fit is never applied. */
  private startAnew(watched: Watched): void {
    this.stop(watched)
    watched.cursor = ''
    watched.members.clear()
    this.start(watched)
    watched.listener({ kind: 'resync', reason: 'version' })
  }

  private setOffline(watched: Watched, reason: string | undefined): void {
    if (watched.isOffline === (reason !== undefined)) return
    watched.isOffline = reason !== undefined
    watched.listener(reason === undefined ? { kind: 'online' } : { kind: 'offline', reason })
  }

  private fail(watched: Watched, error: DiscoError): void {
    this.stop(watched)
    watched.listener({ kind: 'failed', error })
  }

  private stop(watched: Watched): void {
    const watch = this.numbers.get(watched) ?? 0
    this.numbers.delete(watched)
    this.byNumber.delete(watch)
    if (this.settled.delete(watch)) this.link?.notify({ type: 'StopWatch', watch })
  }
}
