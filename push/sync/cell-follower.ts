import type { CellChange, CellFeed, CellSink, ScopeCell } from '../../model/change/cell-feed.js'
import { type Position, UNTRACKED, isReset } from '../../model/change/change.js'
import type { CatchUpTarget } from '../../model/change/feed.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import type { Random } from '../../runtime/random.js'
import { type CatchUpRound, CatchUps } from '../feed/catch-ups.js'
import type { Areas } from './areas.js'
import type { Poll, PollResponse, PolledChange } from './poll.js'
import { ScopeEdits, type SentEdits } from './scope-edits.js'

/** Cells that are filled within this time join the scope in one poll. */
const EDIT_DELAY_MS = 20
const RETRY_MS = 250
/** A follower that nobody has read from for this long lets its polls be held as long. */
const IDLE_MS = 10_000
const PATIENT_MS = 1000

/** A follower's parent, near or far. */
export interface PollParent {
  poll: (poll: Poll, signal: AbortSignal) => Promise<PollResponse>
}

export interface FollowerSettings {
  id: string
  /** While it is being read from, it confirms its position this often. */
  confirmMs: number
  /** Changes come as patches where they can. */
  wantsPatches: boolean
  /** How long the parent may hold a poll while nobody reads from this follower. `IDLE_MS` by default. */
  idleWaitMs?: number
  /**
   * Every poll fails unless the parent has heard from the source within this time. By default only callers ask that.
   */
  maxAgeMs?: number
}

/**
 * A child's side of the change tree: it tells its parent its scope, and hands the news to the cache. A phone needs no
 * more.
 */
export class CellFollower implements CellFeed {
  position: Position = UNTRACKED
  confirmedMs = -Infinity
  tracked: ReadonlySet<string> = new Set()
  protected readonly edits = new ScopeEdits()
  protected readonly areas?: Areas
  /** Why the last poll failed, until one succeeds. */
  private failure?: DiscoError
  private readonly catchUps: CatchUps
  private sink?: CellSink
  private session = { generation: 0, round: 0, acknowledged: 0 }
  private followedCells = 0
  private state: 'idle' | 'polling' | 'editing' | 'resting' = 'idle'
  /** Set while the open poll is only waiting for news, and so may be given up for a more pressing one. */
  private standing?: AbortController
  private isEditDue = false
  private wasRead = false
  private warmUntilMs = -Infinity
  /** Until then polls are held so briefly that a patient caller can sit one out. */
  private briefUntilMs = -Infinity
  private isBrief = false

  constructor(
    private readonly parent: PollParent,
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
    if (target.isPatient === true) this.briefUntilMs = this.context.clock.now() + IDLE_MS
    const isEditing = this.edits.size > 0 || this.state === 'editing'
    if (!isEditing && this.confirmedMs > target.sinceMs && this.position >= target.position) return Promise.resolve()
    if (this.state === 'resting') return Promise.reject(this.failure!)
    const done = this.catchUps.add(target)
    // The answer to a poll that is given up may be on its way, and is then sent again. On a full link that feeds on
    // itself.
    if (target.isPatient !== true || !this.isBrief || this.standing === undefined) this.hurry()
    return done
  }

  /** Whether a poll stays open for changes while no caller waits for one. */
  protected get keepsPollOpen(): boolean {
    return this.followedCells + (this.areas?.size ?? 0) > 0
  }

  protected editSoon(delayMs: number): void {
    if (this.isEditDue) return
    this.isEditDue = true
    this.context.clock.after(delayMs, () => {
      this.isEditDue = false
      if (this.edits.size > 0) this.hurry()
    })
  }

  private hurry(): void {
    if (this.state === 'idle') void this.run()
    else this.standing?.abort()
  }

  private async run(): Promise<void> {
    const { clock, random } = this.context
    let waiting: CatchUpRound[] = []
    while (waiting.length > 0 || this.catchUps.areWaiting || this.edits.size > 0 || this.keepsPollOpen) {
      waiting = [...waiting, this.catchUps.take() ?? []].flat()
      const restUntilMs = clock.now() + RETRY_MS * (0.5 + random())
      try {
        if (!(await this.pollOnce(waiting))) continue
        for (const round of waiting.splice(0)) round.resolve()
        this.failure = undefined
      } catch (error) {
        this.failure = new DiscoError('unavailable', messageOf(error), { cause: error })
        for (const round of waiting.splice(0)) round.reject(this.failure)
        this.failed?.(this.failure)
        // A poll that took long to fail says little of the present: those who have come since get a new one.
        if (clock.now() >= restUntilMs) continue
        this.catchUps.take()?.reject(this.failure)
        this.state = 'resting'
        clock.after(restUntilMs - clock.now(), () => void this.run())
        return
      }
    }
    this.state = 'idle'
  }

  /** Returns whether the parent now has the whole scope as it stood, and has met the targets. */
  private async pollOnce(targets: readonly CatchUpTarget[]): Promise<boolean> {
    const { clock, random } = this.context
    const { id, confirmMs, wantsPatches, idleWaitMs = IDLE_MS, maxAgeMs = Infinity } = this.settings
    if (this.session.round === 0) this.session.generation = Math.floor(random() * 2 ** 52)
    const sent = this.edits.take()
    const isWhole = this.edits.size === 0
    const announce = this.areas?.sending()
    const sentMs = clock.now()
    if (this.wasRead) this.warmUntilMs = sentMs + IDLE_MS
    this.wasRead = false
    const isWarm = sentMs < this.warmUntilMs
    const isStanding = targets.length === 0 && sent.edits.length === 0
    const waitMs = Math.min(isWarm ? confirmMs : idleWaitMs, sentMs < this.briefUntilMs ? PATIENT_MS : Infinity)
    this.isBrief = waitMs <= PATIENT_MS
    const controller = new AbortController()
    this.standing = isStanding ? controller : undefined
    this.state = sent.edits.length > 0 ? 'editing' : 'polling'
    this.session.round++
    let news: PollResponse
    try {
      news = await this.parent.poll(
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
          waitMs: isStanding && this.failure === undefined ? waitMs : 0,
          isWarm,
          wantsPatches
        },
        controller.signal
      )
    } catch (error) {
      sent.restore()
      if (controller.signal.aborted) return false
      throw error
    } finally {
      this.standing = undefined
    }
    if (news.isLost) {
      const wasNew = this.session.round === 1
      this.restart()
      if (wasNew) throw new DiscoError('unavailable', 'The parent did not keep our scope.')
      return false
    }
    this.receive(news, sent, sentMs)
    announce?.()
    return isWhole
  }

  /** The parent restarted, or is another one. */
  private restart(): void {
    this.session = { generation: 0, round: 0, acknowledged: 0 }
    this.edits.clear()
    this.areas?.restart(this.position)
    this.followedCells = 0
    this.sink?.restart()
  }

  protected receive(
    { serial, position, ageMs, tracked, outdated, deliveries, replays }: PollResponse,
    { edits, cells }: SentEdits,
    sentMs: number
  ): void {
    const { sink } = this
    for (const { collection, key } of outdated) sink?.outdate(collection, key)
    for (const delivery of deliveries) sink?.apply(forCache(delivery))
    edits.forEach(({ mode }, i) => {
      if (mode === 'eager' || mode === 'lazy')
        sink?.join(
          cells[i],
          replays[i]?.map(forCache).filter((change): change is CellChange => !isReset(change))
        )
    })
    this.session.acknowledged = serial
    this.position = position
    this.confirmedMs = Math.max(this.confirmedMs, sentMs - ageMs)
    this.tracked = new Set(tracked)
  }
}

function forCache(delivery: PolledChange): Parameters<CellSink['apply']>[0] {
  if (!('before' in delivery)) return delivery
  return { ...delivery, from: delivery.before?.envelope ?? null, to: delivery.after?.envelope ?? null }
}
