import type { CellChange, CellFeed, CellSink, ScopeCell } from '../../model/change/cell-feed.js'
import { type Position, UNTRACKED, isReset } from '../../model/change/change.js'
import type { CatchUpTarget } from '../../model/change/feed.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { Job } from '../../runtime/job.js'
import type { Random } from '../../runtime/random.js'
import { type CatchUpRound, CatchUps } from '../feed/catch-ups.js'
import { indexLargeFeatures } from '../feed/large-features.js'
import type { Poll, PollResponse, PolledChange } from './poll.js'
import { ScopeEdits, type SentEdits } from './scope-edits.js'
import type { TileSubscriptions } from './tile-subscriptions.js'

/** Cells that are filled within this time join the scope in one poll. */
const EDIT_DELAY_MS = 20
const RETRY_MS = 250
/** A follower counts as idle after this long without a read. By default its polls may then be held this long too. */
const IDLE_MS = 10_000
/** The longest that a poll is held while there are callers with `canWait`, who wait for it to end. */
const SHORT_HOLD_MS = 1000

/** Each side encodes, decodes or matches a response in one step, so a burst of changes comes in several. */
const MAX_RESPONSE_CHANGES = 1000

const NO_EDITS: SentEdits = { edits: [], cells: [], restore() {} }

/** What a follower polls: a parent peer, or at an origin its own publisher. */
export interface PollParent {
  poll: (poll: Poll, signal: AbortSignal) => Promise<PollResponse>
}

export interface FollowerSettings {
  id: string
  /** While it is being read from, it confirms its position this often. */
  confirmMs: number
  /** Asks for changes as patches where possible. */
  wantsPatches: boolean
  /** How long the parent may hold a poll while nobody reads from this follower. `IDLE_MS` by default. */
  idleWaitMs?: number
  /**
   * Makes every poll fail unless the parent has heard from the source within this time. By default, only a poll for a
   * `catchUp` caller demands that.
   */
  maxAgeMs?: number
}

/**
 * The child's side of the change tree. It polls its parent, tells it which cells to send changes for (the scope), and
 * passes those changes to the cache. The SDK uses it as it is, and peers extend it as `Follower`.
 */
export class CellFollower implements CellFeed {
  position: Position = UNTRACKED
  confirmedMs = -Infinity
  tracked: ReadonlySet<string> = new Set()
  protected readonly edits = new ScopeEdits()
  protected readonly subscriptions?: TileSubscriptions
  /** Why the last poll failed, until one succeeds. */
  private failure?: DiscoError
  private readonly catchUps: CatchUps
  private sink?: CellSink
  private session = { generation: 0, round: 0, acknowledged: 0 }
  private followedCells = 0
  private state: 'idle' | 'polling' | 'editing' | 'backing-off' = 'idle'
  /** Set while the open poll is only waiting for changes, and so may be cancelled for a more urgent one. */
  private longPoll?: AbortController
  private isEditScheduled = false
  private wasRead = false
  private warmUntilMs = -Infinity
  /** Until this time, polls are held for at most `SHORT_HOLD_MS`. */
  private shortHoldsUntilMs = -Infinity
  private isShortHold = false

  constructor(
    protected readonly parent: PollParent,
    protected readonly context: { clock: Clock; random: Random },
    private readonly settings: FollowerSettings
  ) {
    this.catchUps = new CatchUps(context.clock)
  }

  protected failed?(failure: DiscoError): void

  attach(sink: CellSink): void {
    this.sink = sink
  }

  follow(cell: ScopeCell, isLazy: boolean): void {
    this.edits.editCell(cell, isLazy ? 'lazy' : 'eager')
    this.followedCells++
    this.editSoon(EDIT_DELAY_MS)
  }

  unfollow(cell: ScopeCell): void {
    this.edits.editCell(cell, 'drop-cell')
    this.followedCells--
    this.editSoon(EDIT_DELAY_MS)
  }

  keepWarm(): void {
    this.wasRead = true
  }

  catchUp(target: CatchUpTarget): Promise<void> {
    if (target.canWait === true) this.shortHoldsUntilMs = this.context.clock.now() + IDLE_MS
    const isEditing = this.edits.size > 0 || this.state === 'editing'
    if (!isEditing && this.confirmedMs > target.sinceMs && this.position >= target.position) return Promise.resolve()
    if (this.state === 'backing-off') return Promise.reject(this.failure!)
    const done = this.catchUps.add(target)
    // A patient caller waits for a short hold to end instead of cancelling the poll. The response to a cancelled poll
    // may already be on its way, and is then sent again, which makes a saturated link ever slower.
    if (target.canWait !== true || !this.isShortHold || this.longPoll === undefined) this.pollNow()
    return done
  }

  /** Whether a poll stays open for changes while no caller waits for one. */
  protected get keepsPollOpen(): boolean {
    return this.followedCells + (this.subscriptions?.size ?? 0) > 0
  }

  protected editSoon(delayMs: number): void {
    if (this.isEditScheduled) return
    this.isEditScheduled = true
    this.context.clock.after(delayMs, () => {
      this.isEditScheduled = false
      if (this.edits.size > 0) this.pollNow()
    })
  }

  private pollNow(): void {
    if (this.state === 'idle') void this.run()
    else this.longPoll?.abort()
  }

  private async run(): Promise<void> {
    const { clock, random } = this.context
    let waiting: CatchUpRound[] = []
    while (waiting.length > 0 || this.catchUps.areWaiting || this.edits.size > 0 || this.keepsPollOpen) {
      waiting = [...waiting, this.catchUps.take() ?? []].flat()
      const retryAtMs = clock.now() + RETRY_MS * (0.5 + random())
      try {
        if (!(await this.pollOnce(waiting))) continue
        for (const round of waiting.splice(0)) round.resolve()
        this.failure = undefined
      } catch (error) {
        this.failure = new DiscoError('unavailable', messageOf(error), { cause: error })
        for (const round of waiting.splice(0)) round.reject(this.failure)
        this.failed?.(this.failure)
        // A poll that was slow to fail says little about the present, so callers that came meanwhile get a new poll at
        // once. After a quick failure they fail too, and the follower backs off.
        if (clock.now() >= retryAtMs) continue
        this.catchUps.take()?.reject(this.failure)
        this.state = 'backing-off'
        clock.after(retryAtMs - clock.now(), () => void this.run())
        return
      }
    }
    this.state = 'idle'
  }

  /** Resolves to true if the parent now has every edit made before the call, and has caught up to the targets. */
  private async pollOnce(targets: readonly CatchUpTarget[]): Promise<boolean> {
    const { clock, random } = this.context
    const { id, confirmMs, wantsPatches, idleWaitMs = IDLE_MS, maxAgeMs = Infinity } = this.settings
    if (this.session.round === 0) this.session.generation = Math.floor(random() * 2 ** 52)
    const sent = this.edits.take()
    const hasSentAllEdits = this.edits.size === 0
    const confirmSubscriptions = this.subscriptions?.beginPoll()
    const sentMs = clock.now()
    if (this.wasRead) this.warmUntilMs = sentMs + IDLE_MS
    this.wasRead = false
    const isWarm = sentMs < this.warmUntilMs
    const isLongPoll = targets.length === 0 && sent.edits.length === 0
    const waitMs = Math.min(isWarm ? confirmMs : idleWaitMs, sentMs < this.shortHoldsUntilMs ? SHORT_HOLD_MS : Infinity)
    this.isShortHold = waitMs <= SHORT_HOLD_MS
    const controller = new AbortController()
    this.longPoll = isLongPoll ? controller : undefined
    this.state = sent.edits.length > 0 ? 'editing' : 'polling'
    this.session.round++
    let response: PollResponse
    try {
      response = await this.parent.poll(
        {
          ...this.session,
          follower: id,
          edits: sent.edits,
          maxAgeMs: Math.min(maxAgeMs, sentMs - Math.max(...targets.map(({ sinceMs }) => sinceMs))),
          minPosition: Math.max(
            this.position,
            ...targets.map(({ position }) => position),
            ...sent.edits.map(({ since }) => since)
          ),
          waitMs: isLongPoll && this.failure === undefined ? waitMs : 0,
          isWarm,
          wantsPatches,
          maxChanges: MAX_RESPONSE_CHANGES
        },
        controller.signal
      )
    } catch (error) {
      sent.restore()
      if (controller.signal.aborted) return false
      throw error
    } finally {
      this.longPoll = undefined
    }
    if (response.isLost) {
      const wasNew = this.session.round === 1
      this.restart()
      if (wasNew) throw new DiscoError('unavailable', 'The parent did not keep our scope.')
      return false
    }
    if (response.isPartial) sent.restore()
    const made = response.isPartial ? NO_EDITS : sent
    await this.apply(response, made)
    this.receive(response, made, sentMs)
    if (response.isPartial) return false
    confirmSubscriptions?.()
    return hasSentAllEdits
  }

  /** Starts a new session, because the parent lacks our scope: it has restarted or dropped us, or is another peer. */
  private restart(): void {
    this.session = { generation: 0, round: 0, acknowledged: 0 }
    this.edits.clear()
    this.subscriptions?.restart(this.position)
    this.followedCells = 0
    this.sink?.restart()
  }

  /** In a pause, readers see only some of the changes, as they may across two peers. The cells' watermarks say so. */
  private async apply({ outdated, changes, replays }: PollResponse, { edits, cells }: SentEdits): Promise<void> {
    const { sink } = this
    const job = new Job(this.context.clock)
    await indexLargeFeatures(changes, job)
    for (const { collection, key } of outdated) sink?.outdate(collection, key)
    for (const change of changes) {
      sink?.apply(toCellChange(change))
      if (job.isDue) await job.pause()
    }
    for (const [i, { mode }] of edits.entries()) {
      if (mode !== 'eager' && mode !== 'lazy') continue
      const missed = replays[i]?.map(toCellChange).filter((change): change is CellChange => !isReset(change))
      await sink?.join(cells[i], missed, job)
    }
  }

  /** Moves to the response's position, once the cache has its changes. */
  protected receive(
    { isPartial, serial, position, ageMs, tracked }: PollResponse,
    _sent: SentEdits,
    sentMs: number
  ): void {
    this.session.acknowledged = serial
    this.position = position
    if (isPartial) return
    this.confirmedMs = Math.max(this.confirmedMs, sentMs - ageMs)
    this.tracked = new Set(tracked)
  }
}

function toCellChange(change: PolledChange): Parameters<CellSink['apply']>[0] {
  if (!('before' in change)) return change
  return { ...change, from: change.before?.envelope ?? null, to: change.after?.envelope ?? null }
}
