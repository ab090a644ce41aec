import type { Position } from '../../../model/change/change.js'
import { DiscoError, isOutOfReach, messageOf } from '../../../runtime/errors.js'
import type { ConnectionQueue } from '../../delivery/connection-queue.js'
import { WatchQueue } from '../../delivery/watch-queue.js'
import type { EventKind, ResyncReason, WatchUpdate } from '../events.js'
import type { MatchedChange } from '../matching/matched-change.js'
import type { Observer, Registration } from '../matching/rule-matcher.js'
import type { Rule } from '../rule.js'
import type { WatchContext } from './context.js'
import { NOWHERE, placeOf } from './cursor.js'
import { type Load, enrolment, resumption, shift } from './initial-load.js'
import { MemberSnapshot } from './member-snapshot.js'
import { Reporter } from './reporter.js'

const RETRY_MS = 1000
const MAX_FIRST_SURVEYS = 4

/** Where and how a watch's events go. */
interface WatchTarget {
  id: number
  outlet: ConnectionQueue
  wantsPatches: boolean
}

export type SourceState = Extract<WatchUpdate, { kind: 'offline' | 'online' }>

/**
 * One subscriber's rule.
 *
 *     loading ──ready──▶ live ──reset, overflow──▶ lapsed ──`resync` is sent──▶ loading
 *                        │  ▲
 *                        move: the old rule stays live until the new one's members are known
 *
 * A lapsed watch reads no members until its subscriber has taken the `resync`, so one that reads nothing costs nothing.
 */
export class Watch implements Observer {
  private readonly lane: WatchQueue
  private readonly reporter: Reporter
  /** Set while it is live. */
  private claim?: Registration
  /** The members were given as of here. */
  private since: Position = 0
  /** Counts lapses. A load that began before the last one is void. */
  private epoch = 0
  private state: 'working' | 'lapsed' | 'ended' = 'working'
  private isLoading = false
  private cancelRetry?: () => void
  private contact?: SourceState
  private failure?: DiscoError

  /** `rule` is the one last asked for. */
  constructor(
    public rule: Rule,
    { id, outlet, wantsPatches }: WatchTarget,
    private readonly context: WatchContext,
    private readonly onFailed: () => void
  ) {
    this.lane = new WatchQueue(outlet, this)
    this.reporter = new Reporter(id, this.lane, rule, context.anchors, wantsPatches)
    outlet.lanes.add(this.lane)
  }

  /** Resolves once the first events are queued. If it rejects, there have been none. */
  async start(cursor: string | undefined): Promise<void> {
    const place = cursor === undefined ? undefined : placeOf(cursor, this.rule)
    this.isLoading = true
    try {
      if (cursor !== undefined) {
        const hasResumed = await this.load(resumption(place)).catch((error: unknown) => {
          // A replay may be too large where the members are not.
          if (!(error instanceof DiscoError && error.kind === 'too-large')) throw error
        })
        if (hasResumed !== true && this.state !== 'ended') this.lapse(place === undefined ? 'cursor' : 'history')
        return
      }
      for (let tries = 0; tries < MAX_FIRST_SURVEYS; tries++)
        if ((await this.load(enrolment)) || this.state === 'ended') return
      throw new DiscoError('unavailable', "The collection is changing too fast for the rule's members to be read.")
    } finally {
      this.isLoading = false
    }
  }

  move(rule: Rule): void {
    this.rule = rule
    void this.settle()
  }

  /** Loads until the rule last asked for is live. */
  async settle(): Promise<void> {
    if (this.isLoading) return
    const { clock, random, log } = this.context
    this.isLoading = true
    this.cancelRetry?.()
    try {
      while (this.state === 'working' && this.claim?.rule !== this.rule) {
        await this.load(this.claim === undefined ? enrolment : shift(this.claim.rule))
      }
    } catch (error) {
      if (isOutOfReach(error)) this.cancelRetry = clock.after(RETRY_MS * (0.5 + random()), () => void this.settle())
      else this.fail(error instanceof DiscoError ? error : new DiscoError('internal', messageOf(error)))
      if (!(error instanceof DiscoError))
        log.error({ error: (error as Error).stack }, "a rule's members could not be read")
    } finally {
      this.isLoading = false
    }
  }

  touched(sighting: MatchedChange, was: boolean, is: boolean): void {
    if (this.claim !== undefined && sighting.position > this.since)
      this.reporter.change(this.claim.rule, sighting, was, is)
  }

  reset(): void {
    this.lapse('reset')
  }

  overflowed(): void {
    if (this.failure === undefined) this.lapse('overflow')
    else this.reporter.tell({ kind: 'failed', error: this.failure })
    // An `offline` or `online` may be among what was dropped.
    if (this.contact !== undefined) this.reporter.tell(this.contact)
  }

  sent(kind: EventKind): void {
    if (kind === 'failed') this.onFailed()
    if (kind !== 'resync' || this.state !== 'lapsed') return
    this.state = 'working'
    void this.settle()
  }

  /** Says whether the peer is in touch with the source, if that is news. */
  setContact(contact: SourceState): void {
    const hasBegun = this.claim !== undefined || this.epoch > 0
    if (hasBegun && this.state !== 'ended' && contact.kind !== (this.contact?.kind ?? 'online'))
      this.reporter.tell((this.contact = contact))
  }

  progress(): void {
    if (this.claim !== undefined) this.reporter.progress(this.claim.rule, this.context.feed.position)
  }

  end(): void {
    this.letGo('ended')
    this.lane.outlet.remove(this.lane)
  }

  /** Makes the rule last asked for live. Returns false if that came to nothing, and queued nothing. */
  private load(work: Load): Promise<boolean> {
    const { context, epoch, rule } = this
    return context.loads.run(async () => {
      if (epoch !== this.epoch) return false
      const surveys: MemberSnapshot[] = []
      const survey = (surveyed: Rule): MemberSnapshot =>
        surveys[surveys.push(new MemberSnapshot(surveyed, context)) - 1]
      try {
        const own = survey(rule)
        const conclude = await work(own, survey)
        // From here on nothing is awaited, so no change can fall between the briefing and going live.
        if (conclude === undefined || epoch !== this.epoch || surveys.some(({ isSpoiled }) => isSpoiled)) return false
        this.setContact({ kind: 'online' })
        this.reporter.brief(conclude(context.feed.position))
        if (this.claim !== undefined) context.matching.release(this.claim)
        this.claim = own.claim
        this.claim.observer = this
        this.since = context.feed.position
        return true
      } finally {
        for (const each of surveys) {
          each.end()
          if (each.claim !== this.claim) context.matching.release(each.claim)
        }
      }
    })
  }

  private lapse(reason: ResyncReason): void {
    this.letGo('lapsed')
    this.reporter.tell({ kind: 'resync', reason }, NOWHERE)
  }

  private fail(error: DiscoError): void {
    if (this.state === 'ended') return
    this.letGo('ended')
    this.reporter.tell({ kind: 'failed', error: (this.failure = error) })
  }

  private letGo(state: 'lapsed' | 'ended'): void {
    if (this.claim !== undefined) this.context.matching.release(this.claim)
    this.claim = undefined
    this.state = state
    this.epoch++
    this.reporter.forget()
  }
}
