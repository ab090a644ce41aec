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
/** Batches that may wait for a larger, earlier one that they overtook. A peer's send window holds fewer. */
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

interface WatchState {
  rule: RuleRequest
  listener: (update: WatchUpdate) => void
  members: Map<FeatureId, Uint8Array>
  keepsMembers: boolean
  cursor: string
  /** The listener was last told `offline`. */
  isOffline: boolean
}

/** A client's side of its watches. They outlive connections: on each new one they resume, at whichever peer that is. */
export class RemoteWatches {
  /** Each start takes a new number, so events and replies meant for an earlier start find nothing here. */
  private readonly byNumber = new Map<number, WatchState>()
  private readonly numbers = new Map<WatchState, number>()
  /** By number, the rule that the peer has accepted. A watch is absent while a request for it is under way. */
  private readonly accepted = new Map<number, RuleRequest>()
  private readonly earlyBatches = new Map<number, MessageOf<'WatchEvents'>>()
  private link?: WatchLink
  private requests = new Semaphore(MAX_REQUESTS)
  private lastNumber = 0
  private nextSerial = 0

  constructor(private readonly clock: Pick<Clock, 'after'>) {}

  /** Whether any watch is offline. */
  get isOffline(): boolean {
    return [...this.numbers.keys()].some(({ isOffline }) => isOffline)
  }

  /** The listener must not throw. A rule that is refused gets `failed`. */
  watch(rule: RuleRequest, listener: (update: WatchUpdate) => void): RemoteWatch {
    const keepsMembers = FEATURE_EVENTS.every(kind => rule.events?.includes(kind) ?? true)
    const state: WatchState = { rule, listener, members: new Map(), keepsMembers, cursor: '', isOffline: false }
    this.start(state)
    return {
      members: state.members,
      move: filter => {
        state.rule = { ...state.rule, filter }
        this.sendMoveIfNeeded(state)
      },
      stop: () => this.stop(state)
    }
  }

  connected(link: WatchLink): void {
    this.disconnected()
    this.link = link
    for (const state of [...this.numbers.keys()]) this.start(state)
  }

  /** Listeners are not told. */
  disconnected(): void {
    this.link = undefined
    this.byNumber.clear()
    this.accepted.clear()
    this.earlyBatches.clear()
    this.requests = new Semaphore(MAX_REQUESTS)
    this.nextSerial = 0
  }

  /** Throws if the peer broke the protocol. */
  receive(batch: MessageOf<'WatchEvents'>): void {
    if (this.earlyBatches.set(batch.serial, batch).size > MAX_EARLY_BATCHES)
      throw malformed('a batch of events is missing')
    for (let next; (next = this.earlyBatches.get(this.nextSerial)) !== undefined;) {
      this.earlyBatches.delete(this.nextSerial++)
      if (next.wantsReceipt) this.link?.notify({ type: 'WatchReceipt', serial: next.serial })
      for (const event of next.events) this.apply(eventFromWire(event))
    }
  }

  private apply(event: WatchEvent): void {
    const state = this.byNumber.get(event.watch)
    if (state === undefined) return
    const { members, listener } = state
    if (event.kind === 'update' && event.json.length === 0) {
      const json = (event.patches ?? []).reduce(
        (base: Uint8Array | undefined, patch) => base && applyPatch(base, patch),
        members.get(event.id)
      )
      if (json === undefined) return this.resync(state)
      event.json = json
    }
    if (event.cursor !== '') state.cursor = event.cursor
    switch (event.kind) {
      case 'progress':
        return
      case 'enter':
      case 'update':
        if (state.keepsMembers) members.set(event.id, event.json)
        return listener({ kind: event.kind, id: event.id, json: event.json })
      case 'leave':
        members.delete(event.id)
        return listener({ kind: 'leave', id: event.id })
      case 'ready':
        // A peer says this only while it is in touch with the source, and it may not be the peer that said `offline`.
        this.setOffline(state, undefined)
        if (this.numbers.has(state)) listener({ kind: 'ready' })
        return
      case 'resync':
        members.clear()
        return listener({ kind: 'resync', reason: event.reason })
      case 'offline':
        return this.setOffline(state, event.reason)
      case 'online':
        return this.setOffline(state, undefined)
      case 'failed':
        return this.fail(state, event.error)
    }
  }

  private start(state: WatchState): void {
    const watch = ++this.lastNumber
    this.numbers.set(state, watch)
    if (this.link === undefined) return
    this.byNumber.set(watch, state)
    const { collection, filter, ids = [], events = FEATURE_EVENTS, toleranceMeters = 0, withinMs = 0 } = state.rule
    const { cursor, keepsMembers: wantsPatches } = state
    void this.request(state, {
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

  private sendMoveIfNeeded(state: WatchState): void {
    const watch = this.numbers.get(state) ?? 0
    if ((this.accepted.get(watch) ?? state.rule) === state.rule) return
    this.accepted.delete(watch)
    void this.request(state, { type: 'MoveWatch', watch, filter: encodeExpression(state.rule.filter) })
  }

  /**
   * A watch has one request under way at a time, because a short message can overtake a long one. A move or stop that
   * comes meanwhile is sent from here, after the reply.
   */
  private async request(state: WatchState, message: MessageOf<'StartWatch' | 'MoveWatch'>): Promise<void> {
    const { link } = this
    const { rule } = state
    const { watch } = message
    try {
      await this.requests.run(async () => this.byNumber.has(watch) && (await link!.request(message)))
      if (!this.byNumber.has(watch)) return this.link === link ? link!.notify({ type: 'StopWatch', watch }) : undefined
      this.accepted.set(watch, rule)
      this.sendMoveIfNeeded(state)
    } catch (error) {
      if (this.link === link) link!.notify({ type: 'StopWatch', watch })
      if (!this.byNumber.delete(watch)) return
      if (!isOutOfReach(error))
        return this.fail(state, error instanceof DiscoError ? error : new DiscoError('internal', messageOf(error)))
      this.clock.after(RETRY_MS, () => {
        if (this.numbers.get(state) === watch) this.start(state)
      })
      this.setOffline(state, error.message)
    }
  }

  /**
   * Starts again from nothing, because a patch that does not fit the held version must never be applied (invariant 7 of
   * docs/architecture.md).
   */
  private resync(state: WatchState): void {
    this.stop(state)
    state.cursor = ''
    state.members.clear()
    this.start(state)
    state.listener({ kind: 'resync', reason: 'version' })
  }

  private setOffline(state: WatchState, reason: string | undefined): void {
    if (state.isOffline === (reason !== undefined)) return
    state.isOffline = reason !== undefined
    state.listener(reason === undefined ? { kind: 'online' } : { kind: 'offline', reason })
  }

  private fail(state: WatchState, error: DiscoError): void {
    this.stop(state)
    state.listener({ kind: 'failed', error })
  }

  private stop(state: WatchState): void {
    const watch = this.numbers.get(state) ?? 0
    this.numbers.delete(state)
    this.byNumber.delete(watch)
    if (this.accepted.delete(watch)) this.link?.notify({ type: 'StopWatch', watch })
  }
}
