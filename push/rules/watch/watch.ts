import type { Position } from '../../../model/change/change.js'
import { DiscoError, isOutOfReach, messageOf } from '../../../runtime/errors.js'
import type { ConnectionQueue } from '../../delivery/connection-queue.js'
import type { QueueOwner, WatchQueue } from '../../delivery/watch-queue.js'
import type { EventKind, ResyncReason, WatchUpdate } from '../events.js'
import type { MatchedChange } from '../matching/matched-change.js'
import type { Registration, RuleObserver } from '../matching/registration.js'
import type { Rule } from '../rule.js'
import type { WatchContext } from './context.js'
import { RESYNC_CURSOR, parseCursor } from './cursor.js'
import { type Load, loadAllMembers, loadDifference } from './load.js'
import { MemberSnapshot } from './member-snapshot.js'
import { Reporter, type WatchTarget } from './reporter.js'
import { resumeFrom } from './resumption.js'

const RETRY_MS = 1000
const MAX_FIRST_LOADS = 4

/** Whether the peer is in touch with the source of its changes. */
export type SourceState = Extract<WatchUpdate, { kind: 'offline' | 'online' }>

/**
 * One subscriber's rule, from its first members to its end.
 *
 *     loading ──ready──▶ live ──reset, overflow──▶ resyncing ──`resync` is sent──▶ loading
 *                        │  ▲
 *                        move: the old rule stays live until the new one's members are known
 *
 * A resyncing watch reads no members until its `resync` has been sent, so a subscriber that has stopped reading causes
 * no queries.
 */
export class Watch implements RuleObserver, QueueOwner {
  private readonly connection: ConnectionQueue
  private readonly queue: WatchQueue
  private readonly reporter: Reporter
  /** The live rule's entry in the matcher. It is the old rule's during a move, and unset while no rule is live. */
  private registration?: Registration
  /** The initial events covered the log up to this position, so only later changes are reported. */
  private liveAfter: Position = 0
  /** Rises at each resync and at the end. A load that began in an earlier epoch is discarded. */
  private epoch = 0
  private state: 'active' | 'resyncing' | 'ended' = 'active'
  private isLoading = false
  private cancelRetry?: () => void
  private sourceState?: SourceState
  private failure?: DiscoError

  /** `rule` is the one that the subscriber last asked for, which may not be live yet. */
  constructor(
    public rule: Rule,
    target: WatchTarget,
    private readonly context: WatchContext,
    private readonly onFailed: () => void
  ) {
    this.connection = target.connection
    this.queue = target.connection.openQueue(this)
    this.reporter = new Reporter(target, this.queue, rule, context)
  }

  /** Resolves once the first events are queued. If it rejects, there have been none. */
  async start(cursor: string | undefined): Promise<void> {
    const point = cursor === undefined ? undefined : parseCursor(cursor, this.rule)
    this.isLoading = true
    try {
      if (cursor !== undefined) {
        const hasResumed = await this.load(resumeFrom(point)).catch((error: unknown) => {
          // A replay may be too large to queue where the members are not, so fall back to a resync.
          if (!(error instanceof DiscoError && error.kind === 'too-large')) throw error
        })
        if (hasResumed !== true && this.state !== 'ended') this.resync(point === undefined ? 'cursor' : 'history')
        return
      }
      for (let tries = 0; tries < MAX_FIRST_LOADS; tries++)
        if ((await this.load(loadAllMembers)) || this.state === 'ended') return
      throw new DiscoError('unavailable', "The collection is changing too fast for the rule's members to be read.")
    } finally {
      this.isLoading = false
    }
  }

  move(rule: Rule): void {
    this.rule = rule
    void this.reconcile()
  }

  /**
   * Loads until the rule last asked for is live. A call during a load returns at once: the loop here, or the call that
   * follows `start`, picks up the new rule when that load ends.
   */
  async reconcile(): Promise<void> {
    if (this.isLoading) return
    const { clock, random, log } = this.context
    this.isLoading = true
    this.cancelRetry?.()
    try {
      while (this.state === 'active' && this.registration?.rule !== this.rule) {
        await this.load(this.registration === undefined ? loadAllMembers : loadDifference(this.registration.rule))
      }
    } catch (error) {
      if (isOutOfReach(error)) this.cancelRetry = clock.after(RETRY_MS * (0.5 + random()), () => void this.reconcile())
      else this.fail(error instanceof DiscoError ? error : new DiscoError('internal', messageOf(error)))
      if (!(error instanceof DiscoError))
        log.error({ error: (error as Error).stack }, "a rule's members could not be read")
    } finally {
      this.isLoading = false
    }
  }

  matched(change: MatchedChange, wasMember: boolean, isMember: boolean): void {
    if (this.registration !== undefined && change.position > this.liveAfter)
      this.reporter.reportChange(this.registration.rule, change, wasMember, isMember)
  }

  reset(): void {
    this.resync('reset')
  }

  overflowed(): void {
    if (this.failure === undefined) this.resync('overflow')
    else this.reporter.report({ kind: 'failed', error: this.failure })
    // An `offline` or `online` may be among what was dropped.
    if (this.sourceState !== undefined) this.reporter.report(this.sourceState)
  }

  sent(kind: EventKind): void {
    if (kind === 'failed') this.onFailed()
    if (kind !== 'resync' || this.state !== 'resyncing') return
    this.state = 'active'
    void this.reconcile()
  }

  /** Reports `offline` or `online`, if it differs from what the subscriber was last told. */
  setSourceState(sourceState: SourceState): void {
    const hasBegun = this.registration !== undefined || this.epoch > 0
    if (hasBegun && this.state !== 'ended' && sourceState.kind !== (this.sourceState?.kind ?? 'online'))
      this.reporter.report((this.sourceState = sourceState))
  }

  reportProgress(): void {
    if (this.registration !== undefined && this.registration.testing === undefined)
      this.reporter.reportProgress(this.registration.rule, this.context.feed.position)
  }

  end(): void {
    this.deactivate('ended')
    this.connection.closeQueue(this.queue)
  }

  /**
   * Makes the rule last asked for live. Returns false, having queued nothing, if the load could not be done, a snapshot
   * became invalid, or the watch was resynced or ended meanwhile.
   */
  private load(work: Load): Promise<boolean> {
    const { context, epoch, rule } = this
    return context.loads.run(async () => {
      // The watch may have been resynced or ended while it waited for the semaphore.
      if (epoch !== this.epoch) return false
      const snapshots: MemberSnapshot[] = []
      const openSnapshot = (snapshotRule: Rule): MemberSnapshot =>
        snapshots[snapshots.push(new MemberSnapshot(snapshotRule, context)) - 1]
      try {
        const snapshot = openSnapshot(rule)
        const initialEventsAt = await work(snapshot, openSnapshot)
        // The initial events hold at the feed's position, so each rule must have tested every change up to there.
        const testing = (): Promise<void> | undefined =>
          [this.registration, ...snapshots.map(each => each.registration)].find(each => each?.testing !== undefined)
            ?.testing
        while (testing() !== undefined) await testing()
        // Nothing may be awaited from here on. A change that arrived after the initial events were made, but before the
        // registration passed to this watch, would go to the snapshot and never be reported.
        //
        // The epoch differs if the watch was stopped during the load, or if the old rule of a move was reset or
        // overflowed. After a resync the subscriber holds no members, so a difference from the old ones would be wrong.
        if (initialEventsAt === undefined || epoch !== this.epoch || snapshots.some(({ isInvalid }) => isInvalid))
          return false
        this.setSourceState({ kind: 'online' })
        this.reporter.reportInitial(initialEventsAt(context.feed.position))
        if (this.registration !== undefined) context.matcher.unregister(this.registration)
        this.registration = snapshot.registration
        this.registration.observer = this
        this.liveAfter = context.feed.position
        return true
      } finally {
        for (const each of snapshots) {
          each.end()
          if (each.registration !== this.registration) context.matcher.unregister(each.registration)
        }
      }
    })
  }

  private resync(reason: ResyncReason): void {
    this.deactivate('resyncing')
    this.reporter.report({ kind: 'resync', reason }, RESYNC_CURSOR)
  }

  private fail(error: DiscoError): void {
    if (this.state === 'ended') return
    this.deactivate('ended')
    this.reporter.report({ kind: 'failed', error: (this.failure = error) })
  }

  private deactivate(state: 'resyncing' | 'ended'): void {
    if (this.registration !== undefined) this.context.matcher.unregister(this.registration)
    this.registration = undefined
    this.state = state
    this.epoch++
    this.reporter.clearAnchors()
  }
}
