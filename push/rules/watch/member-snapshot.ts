import { type Position, UNTRACKED } from '../../../model/change/change.js'
import { type FeatureId, compareIds } from '../../../model/feature/feature.js'
import { type FeatureRecord, totalByteLength } from '../../../model/feature/record.js'
import { filterInTurns } from '../../../model/filter/deferral.js'
import { DiscoError } from '../../../runtime/errors.js'
import { Job } from '../../../runtime/job.js'
import { bytesOfChange } from '../../feed/recent-changes.js'
import type { MatchedChange } from '../matching/matched-change.js'
import { type Registration, type RuleObserver, type TestedChange, testChange } from '../matching/registration.js'
import type { Rule } from '../rule.js'
import type { WatchContext } from './context.js'
import type { ResumePoint } from './cursor.js'

const PAGE_FEATURES = 10_000

/** A feature's id, and its record if it is a member. */
type Membership = [FeatureId, FeatureRecord | null]

/**
 * Finds a rule's members at one exact position of the log, while the data goes on changing.
 *
 * No query gives that, since each page shows its features as they were at some moment of its own. So the snapshot holds
 * every change that matches the rule meanwhile, and a feature that changed is taken from those changes instead of from
 * its page. The `after` of its last change is its state at the feed's position. The `before` of its first is its state
 * at a cursor's position.
 *
 * Call `begin`, `read` and `catchUp` in that order. A change can interleave with them in three ways:
 *
 * 1. It commits before `begin` resolves, so the feed may never deliver it. `read` accepts only pages that are at least
 *    as new as `startPosition`, and those include it. If it is delivered all the same, for another rule's
 *    region, it is dropped: the feature's next change may not have been, and the held one would override the page.
 * 2. It commits after its feature's page was read. The page is out of date, and the held change overrides it.
 * 3. It commits before the page is read, but the feed has yet to deliver it. The page is ahead of the feed, so a
 *    feature could enter twice: as a first member, and again when the change arrives. `catchUp` waits until the change
 *    has arrived and is held.
 */
export class MemberSnapshot implements RuleObserver {
  readonly registration: Registration
  /** The collection was reset, or the held changes outgrew their limit. The caller must take a new snapshot. */
  isInvalid = false
  private changes: TestedChange[] = []
  private heldBytes = 0
  private startPosition: Position = UNTRACKED
  private queried: FeatureRecord[] = []
  private queriedBytes = 0
  private hasEnded = false

  constructor(
    readonly rule: Rule,
    private readonly context: WatchContext
  ) {
    this.registration = context.matcher.register(rule, this)
  }

  matched({ change }: MatchedChange, wasMember: boolean, isMember: boolean): void {
    if (this.isInvalid) return
    this.changes.push({ change, wasMember, isMember })
    if ((this.heldBytes += bytesOfChange(change)) <= this.context.limits.heldBytes) return
    this.context.limitCounter.reached('heldBytes')
    this.reset()
  }

  reset(): void {
    this.isInvalid = true
    this.changes = []
  }

  /** Waits until the feed covers the rule's region. No change after `startPosition` is missed. */
  async begin(): Promise<void> {
    const { feed } = this.context
    await this.registration.coverage.ready
    if (!feed.tracked.has(this.rule.request.collection)) await this.catchUp()
    while (this.registration.testing !== undefined) await this.registration.testing
    this.startPosition = feed.position
    this.changes = []
  }

  /** Queries the members, or only those that a subscriber resuming from `point` still lacks. */
  async read(point?: ResumePoint): Promise<void> {
    const { data, clock } = this.context
    const { collection, filter, ids } = this.rule.request
    if (ids !== undefined) {
      const records = await Promise.all([...new Set(ids)].map(id => data.feature(collection, id)))
      const found = records.filter(record => record !== undefined)
      this.queried = await filterInTurns(found, this.rule.matches, new Job(clock))
      return
    }
    const freshness = { minPosition: Math.max(this.startPosition, point?.position ?? UNTRACKED) }
    for (let after = point?.lastMemberId, more = true; more && !this.hasEnded;) {
      const page = await data.query({ collection, filter, limit: PAGE_FEATURES, after, count: false, freshness })
      if (!this.hasEnded) this.keep(page.records)
      after = page.records.at(-1)?.id
      more = page.more
    }
  }

  /** Waits until the feed has delivered every change committed so far, and so every change that `read` saw. */
  async catchUp(position: Position = UNTRACKED): Promise<void> {
    const { feed, clock } = this.context
    const { collection } = this.rule.request
    await feed.catchUp({ sinceMs: clock.now(), position })
    if (feed.tracked.has(collection)) return
    throw new DiscoError(
      'invalid',
      `${JSON.stringify(collection)} has no change log, so it cannot be watched. ` +
        'For a PostGIS table, install one with `disco track`.'
    )
  }

  /**
   * Makes the held changes start right after a cursor's position. Returns false if the log does not hold that position.
   *
   * The history ends at `startPosition`, and the changes held so far are kept only beyond it, so none is doubled or
   * lost however many arrive while the history is read.
   */
  async extendBackTo(position: Position): Promise<boolean> {
    const { feed, clock } = this.context
    const { startPosition } = this
    const { region } = this.rule
    const { collection } = this.rule.request
    if (position > feed.position) return false
    const past =
      position < startPosition
        ? await feed.history({ collection, region, after: position, until: startPosition, mayReadLog: true })
        : []
    if (past === undefined) return false
    const job = new Job(clock)
    const tested: TestedChange[] = []
    for (const change of past) tested.push(await testChange(this.rule, change, job))
    while (this.registration.testing !== undefined) await this.registration.testing
    this.changes = [
      ...tested,
      ...this.changes.filter(({ change }) => change.position > Math.max(startPosition, position))
    ]
    return true
  }

  /** In the order of the log. After `extendBackTo`, these are all the changes since that position. */
  get heldChanges(): readonly TestedChange[] {
    return this.changes
  }

  /** The members at the feed's position, in id order. */
  membersNow(): FeatureRecord[] {
    return this.members(this.changes.map(({ change, isMember }) => [change.id, isMember ? change.after : null]))
  }

  /** The members before the first held change, in id order. */
  membersBeforeChanges(): FeatureRecord[] {
    return this.members(
      this.changes.map(({ change, wasMember }): Membership => [change.id, wasMember ? change.before : null]).reverse()
    )
  }

  end(): void {
    this.hasEnded = true
    this.context.snapshotMemory.bytes -= this.queriedBytes
  }

  private keep(records: readonly FeatureRecord[]): void {
    const { limits, limitCounter, snapshotMemory } = this.context
    const bytes = totalByteLength(records)
    this.queried = this.queried.concat(records)
    this.queriedBytes += bytes
    snapshotMemory.bytes += bytes
    if (this.queried.length > limits.members || this.queriedBytes > limits.backlogBytesPerConnection) {
      limitCounter.reached(this.queried.length > limits.members ? 'members' : 'backlogBytesPerConnection')
      throw new DiscoError(
        'too-large',
        `A rule may start with at most ${limits.members} members, in ${limits.backlogBytesPerConnection} bytes. ` +
          'Watch a smaller region, or fewer types.'
      )
    }
    if (snapshotMemory.bytes > limits.backlogBytesPerPeer) {
      limitCounter.reached('backlogBytesPerPeer')
      throw new DiscoError('unavailable', 'The peer is busy reading the members of other rules.')
    }
  }

  /** The queried members, overridden by `states`. Where a feature has several states, the last one counts. */
  private members(states: Membership[]): FeatureRecord[] {
    const changed = new Map(states)
    const members = this.queried.filter(({ id }) => !changed.has(id))
    for (const record of changed.values()) if (record !== null) members.push(record)
    return members.sort((a, b) => compareIds(a.id, b.id))
  }
}
