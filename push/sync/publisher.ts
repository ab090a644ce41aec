import { type Change, type FeatureChange, type Position, UNTRACKED, isReset } from '../../model/change/change.js'
import type { Coverage, Feed } from '../../model/change/feed.js'
import type { Layouts } from '../../model/grid/cells.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError } from '../../runtime/errors.js'
import { Job } from '../../runtime/job.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import type { Random } from '../../runtime/random.js'
import { bytesOfChange } from '../feed/recent-changes.js'
import {
  type OutdatedCell,
  type Poll,
  type PollResponse,
  type PolledChange,
  SCOPE_LOST,
  type ScopeEdit
} from './poll.js'
import { type Interest, ScopeIndex, cellChangeOf, cellReplayOf } from './scope-index.js'
import { regionOf } from './tiles.js'

const MAX_FOLLOWERS = 16_384
const MAX_SCOPE_TILES = 2 ** 20
/**
 * A follower with more queued than this is dropped. It starts a new session, and catches up by replay or by digests.
 */
const MAX_QUEUED_BYTES = 16 * 1024 * 1024
const MAX_WAIT_MS = 30_000
const FORGET_AFTER_MS = 2 * MAX_WAIT_MS

interface Session {
  follower: string
  generation: number
  round: number
  wantsPatches: boolean
  interests: Map<string, Interest<Session>>
  /** Kept until acknowledged, since a reply may be lost. */
  queue: Array<{ item: PolledChange | OutdatedCell; bytes: number }>
  queuedBytes: number
  /**
   * The serial number of the last item queued. It starts at random, so that an acknowledgement meant for another
   * session is not mistaken for one of this session.
   */
  serial: number
  /** Ends the poll that is being held. */
  wake: () => void
  cancelExpiry: () => void
}

export interface PublisherCounts {
  followers: number
  scopeTiles: number
  queuedBytes: number
  sentChanges: number
}

/** The parent's side of the change tree. It keeps each follower's scope, and answers polls with the changes in it. */
export class Publisher {
  private readonly sessions = new Map<string, Session>()
  private readonly scopes = new ScopeIndex<Session>()
  private sentChanges = 0

  constructor(
    private readonly feed: Feed,
    private readonly layouts: Layouts,
    private readonly context: { clock: Clock; random: Random; limits: LimitCounter }
  ) {
    feed.listen(changes => this.publish(changes))
  }

  get counts(): PublisherCounts {
    const counts = { followers: this.sessions.size, scopeTiles: 0, queuedBytes: 0, sentChanges: this.sentChanges }
    for (const { interests, queuedBytes } of this.sessions.values()) {
      counts.scopeTiles += interests.size
      counts.queuedBytes += queuedBytes
    }
    return counts
  }

  async poll(poll: Poll, signal?: AbortSignal): Promise<PollResponse> {
    const { feed } = this
    const arrivedMs = this.context.clock.now()
    const session = this.sessionOf(poll)
    if (session === undefined) return SCOPE_LOST
    if (poll.isWarm) feed.keepWarm()
    const coverages = poll.edits.map(edit => this.coveragesOf(edit))
    try {
      await Promise.all(coverages.flat().map(({ ready }) => ready))
      await feed.catchUp({ sinceMs: arrivedMs - poll.maxAgeMs, position: Math.max(0, poll.minPosition) })
      if (session.queue.length === 0 && poll.waitMs > 0 && session.round === poll.round)
        await this.hold(session, poll.waitMs, signal)
      if (this.sessions.get(poll.follower) !== session || session.round !== poll.round) return SCOPE_LOST
      const partial = this.partialResponseFor(session, poll.maxChanges)
      if (partial !== undefined) return partial
      // There is no await from here until the response has its position. So for a newly added cell or tile, each change
      // is either in its replay or queued later, never both and never neither.
      poll.edits.forEach((edit, i) => this.edit(session, edit, coverages[i].splice(0)))
    } finally {
      for (const coverage of coverages.flat()) coverage.release()
    }
    const response = this.responseFor(session, arrivedMs)
    const job = new Job(this.context.clock)
    response.replays = await Promise.all(
      poll.edits.map(edit => this.replay(edit, response.position, poll.wantsPatches, job))
    )
    this.sentChanges += response.changes.length
    return response
  }

  /** Drops a follower's scope. */
  forget(follower: string): void {
    const session = this.sessions.get(follower)
    if (session === undefined) return
    this.sessions.delete(follower)
    for (const interest of session.interests.values()) this.scopes.delete(interest)
    session.cancelExpiry()
    session.wake()
  }

  private sessionOf({ follower, generation, round, acknowledged, wantsPatches }: Poll): Session | undefined {
    if (round === 1 && this.sessions.get(follower)?.generation !== generation) {
      this.forget(follower)
      if (this.sessions.size >= MAX_FOLLOWERS)
        throw this.limitReached('followers', `This peer already has ${MAX_FOLLOWERS} followers.`)
      const idle = (): void => {}
      const serial = 1 + Math.floor(this.context.random() * 2 ** 52)
      this.sessions.set(follower, {
        follower,
        generation,
        round,
        wantsPatches,
        interests: new Map(),
        queue: [],
        queuedBytes: 0,
        serial,
        wake: idle,
        cancelExpiry: idle
      })
    }
    const session = this.sessions.get(follower)
    if (session?.generation !== generation || round < session.round) return undefined
    // If a first poll timed out here and was sent again to another parent, both parents have this generation. Should
    // the follower come back, it acknowledges the other's serial, and this queue does not continue from there. The
    // count is then out of range, and the follower is told that its scope is lost.
    const unacknowledged = round === 1 ? session.queue.length : session.serial - acknowledged
    if (unacknowledged < 0 || unacknowledged > session.queue.length) return undefined
    session.round = round
    session.wake()
    session.cancelExpiry()
    session.cancelExpiry = this.context.clock.after(FORGET_AFTER_MS, () => this.forget(follower))
    for (const { bytes } of session.queue.splice(0, session.queue.length - unacknowledged)) session.queuedBytes -= bytes
    return session
  }

  private coveragesOf({ collection, mode, level, keys }: ScopeEdit): Coverage[] {
    return mode.startsWith('drop') ? [] : keys.map(key => this.feed.cover(collection, regionOf(level, [key])))
  }

  private hold(session: Session, waitMs: number, signal: AbortSignal | undefined): Promise<void> {
    return new Promise(resolve => {
      const wake = (session.wake = (): void => {
        cancel()
        signal?.removeEventListener('abort', wake)
        resolve()
      })
      const cancel = this.context.clock.after(signal?.aborted === true ? 0 : Math.min(waitMs, MAX_WAIT_MS), wake)
      signal?.addEventListener('abort', wake)
    })
  }

  private edit(session: Session, { collection, mode, level, keys, types }: ScopeEdit, coverages: Coverage[]): void {
    const layout = this.layouts.of(collection)
    keys.forEach((key, i) => {
      const name = interestName(collection, mode.endsWith('area') ? level : 'cell', key)
      this.drop(session, name)
      if (mode === 'drop-area' || mode === 'drop-cell') return
      const interest = { subscriber: session, layout, mode, level, key, types, coverage: coverages[i] }
      session.interests.set(name, interest)
      this.scopes.add(interest)
    })
    if (session.interests.size <= MAX_SCOPE_TILES) return
    this.forget(session.follower)
    throw this.limitReached('scopeTiles', `A follower's scope may hold ${MAX_SCOPE_TILES} cells and tiles.`)
  }

  private drop(session: Session, name: string): void {
    const interest = session.interests.get(name)
    if (interest !== undefined) this.scopes.delete(interest)
    session.interests.delete(name)
  }

  /** The start of a queue that is too long to send at once. It ends between two positions. */
  private partialResponseFor({ queue, serial }: Session, maxChanges: number): PollResponse | undefined {
    if (maxChanges === 0 || queue.length <= maxChanges) return undefined
    let position: Position | undefined
    let count = 0
    for (const [i, { item }] of queue.entries()) {
      if ('key' in item) continue
      if (count >= maxChanges && item.position > position!) {
        const response = this.responseFor({ queue: queue.slice(0, count), serial: serial - queue.length + count }, 0)
        this.sentChanges += response.changes.length
        return { ...response, isPartial: true, position: position!, ageMs: 0, tracked: [] }
      }
      position = item.position
      count = i + 1
    }
    return undefined
  }

  private responseFor({ queue, serial }: Pick<Session, 'queue' | 'serial'>, arrivedMs: number): PollResponse {
    const { position, confirmedMs, tracked } = this.feed
    const response: PollResponse = {
      isLost: false,
      isPartial: false,
      serial,
      position,
      ageMs: arrivedMs - confirmedMs,
      tracked: [...tracked],
      outdated: [],
      changes: [],
      replays: []
    }
    for (const { item } of queue) {
      if ('key' in item) response.outdated.push(item)
      else response.changes.push(item)
    }
    return response
  }

  private async replay(
    edit: ScopeEdit,
    until: Position,
    wantsPatches: boolean,
    job: Job
  ): Promise<PolledChange[] | undefined> {
    const { collection, mode, level, keys, since: after } = edit
    if (mode.startsWith('drop') || after === UNTRACKED) return []
    if (!this.feed.tracked.has(collection) || after > until) return undefined
    if (after === until) return []
    const history = await this.feed.history({
      collection,
      region: regionOf(level, keys),
      after,
      until,
      mayReadLog: mode === 'area'
    })
    return mode === 'area'
      ? history
      : history && cellReplayOf(history, edit, this.layouts.of(collection), wantsPatches, job)
  }

  private publish(changes: readonly Change[]): void {
    const woken = new Set<Session>()
    const enqueue = (session: Session, item: PolledChange | OutdatedCell, bytes: number): void => {
      session.queue.push({ item, bytes })
      session.queuedBytes += bytes
      session.serial++
      woken.add(session)
    }
    for (const change of changes) {
      if (isReset(change)) for (const session of this.sessions.values()) enqueue(session, change, bytesOfChange(change))
      else this.route(change, enqueue)
    }
    for (const session of woken) {
      session.wake()
      if (session.queuedBytes <= MAX_QUEUED_BYTES || session.queue.length === 1) continue
      this.context.limits.reached('queuedChangeBytes')
      this.forget(session.follower)
    }
  }

  private route(
    change: FeatureChange,
    enqueue: (session: Session, item: PolledChange | OutdatedCell, bytes: number) => void
  ): void {
    const { collection } = change
    for (const [session, { isInTile, wasHeld, isHeld, lazy = [] }] of this.scopes.match(change)) {
      for (const { key } of lazy) {
        this.drop(session, interestName(collection, 'cell', key))
        enqueue(session, { collection, key }, collection.length)
      }
      if (isInTile) enqueue(session, change, bytesOfChange(change))
      else if (wasHeld || isHeld)
        enqueue(session, cellChangeOf(change, isHeld, wasHeld && session.wantsPatches), bytesOfChange(change))
    }
  }

  private limitReached(limit: string, message: string): DiscoError {
    this.context.limits.reached(limit)
    return new DiscoError('unavailable', message)
  }
}

function interestName(collection: string, level: number | 'cell', key: number): string {
  return `${level} ${key} ${collection}`
}
