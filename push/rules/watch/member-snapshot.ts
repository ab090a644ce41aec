import { type FeatureChange, type Position, UNTRACKED } from '../../../model/change/change.js'
import { type FeatureId, compareIds } from '../../../model/feature/feature.js'
import { type FeatureRecord, totalByteLength } from '../../../model/feature/record.js'
import { DiscoError } from '../../../runtime/errors.js'
import { bytesOf } from '../../feed/recent-changes.js'
import type { MatchedChange } from '../matching/matched-change.js'
import type { Observer, Registration } from '../matching/rule-matcher.js'
import type { Rule } from '../rule.js'
import type { WatchContext } from './context.js'
import type { Place } from './cursor.js'

const PAGE_FEATURES = 10_000

/**
 * Finds out a rule's members at one exact position, while the data goes on changing. A query shows each feature as it
 * was at some moment after the survey began. Every change since is held here, with both its sides, so each feature that
 * changed can be wound forward to the feed's position, or back to a cursor's.
 */
export class MemberSnapshot implements Observer {
  readonly claim: Registration
  /** Changes were missed, so it must be done again. */
  isSpoiled = false
  private changes: FeatureChange[] = []
  private heldBytes = 0
  private from: Position = UNTRACKED
  private found: FeatureRecord[] = []
  private foundBytes = 0
  private hasEnded = false

  constructor(
    readonly rule: Rule,
    private readonly context: WatchContext
  ) {
    this.claim = context.matching.claim(rule, this)
  }

  touched({ change }: MatchedChange): void {
    if (this.isSpoiled) return
    this.changes.push(change)
    if ((this.heldBytes += bytesOf(change)) <= this.context.bounds.heldBytes) return
    this.context.reached('heldBytes')
    this.reset()
  }

  reset(): void {
    this.isSpoiled = true
    this.changes = []
  }

  /** Once this resolves, no change is missed. */
  async begin(): Promise<void> {
    const { feed } = this.context
    await this.claim.coverage.ready
    if (!feed.tracked.has(this.rule.request.collection)) await this.catchUp()
    this.from = feed.position
  }

  /** Reads the members, or those that a subscriber at `place` still lacks. */
  async read(place?: Place): Promise<void> {
    const { data } = this.context
    const { collection, filter, ids } = this.rule.request
    if (ids !== undefined) {
      const records = await Promise.all([...new Set(ids)].map(id => data.feature(collection, id)))
      this.found = records.filter(record => record !== undefined).filter(this.rule.matches)
      return
    }
    const freshness = { minPosition: Math.max(this.from, place?.position ?? UNTRACKED) }
    for (let after = place?.through, more = true; more && !this.hasEnded;) {
      const page = await data.query({ collection, filter, limit: PAGE_FEATURES, after, count: false, freshness })
      if (!this.hasEnded) this.keep(page.records)
      after = page.records.at(-1)?.id
      more = page.more
    }
  }

  /** Brings the feed past everything that has been read. */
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

  /** Extends the held changes back to a position. Returns false if the log cannot. */
  async reachBack(position: Position): Promise<boolean> {
    const { feed } = this.context
    const {
      from,
      rule: {
        region,
        request: { collection }
      }
    } = this
    if (position > feed.position) return false
    const past =
      position < from ? await feed.history({ collection, region, after: position, until: from, mayReadLog: true }) : []
    if (past === undefined) return false
    this.changes = [...past, ...this.changes.filter(change => change.position > Math.max(from, position))]
    return true
  }

  /** In order. After `reachBack`, all since that position. */
  get held(): readonly FeatureChange[] {
    return this.changes
  }

  /** The members at the feed's position, in id order. */
  membersNow(): FeatureRecord[] {
    return this.members(this.changes.map(({ id, after }) => [id, after]))
  }

  /** The members before the first held change, in id order. */
  membersThen(): FeatureRecord[] {
    return this.members(this.changes.map(({ id, before }): [FeatureId, FeatureRecord | null] => [id, before]).reverse())
  }

  end(): void {
    this.hasEnded = true
    this.context.surveyed.bytes -= this.foundBytes
  }

  private keep(records: readonly FeatureRecord[]): void {
    const { bounds, reached, surveyed } = this.context
    const bytes = totalByteLength(records)
    this.found = this.found.concat(records)
    this.foundBytes += bytes
    surveyed.bytes += bytes
    if (this.found.length > bounds.members || this.foundBytes > bounds.backlogBytesPerConnection) {
      reached(this.found.length > bounds.members ? 'members' : 'backlogBytesPerConnection')
      throw new DiscoError(
        'too-large',
        `A rule may start with at most ${bounds.members} members, in ${bounds.backlogBytesPerConnection} bytes. ` +
          'Watch a smaller region, or fewer types.'
      )
    }
    if (surveyed.bytes > bounds.backlogBytesPerPeer) {
      reached('backlogBytesPerPeer')
      throw new DiscoError('unavailable', 'The peer is busy reading the members of other rules.')
    }
  }

  /** Of a feature's states, the last one counts. */
  private members(states: Array<[FeatureId, FeatureRecord | null]>): FeatureRecord[] {
    const changed = new Map(states)
    const members = this.found.filter(({ id }) => !changed.has(id))
    for (const record of changed.values()) if (record !== null && this.rule.matches(record)) members.push(record)
    return members.sort((a, b) => compareIds(a.id, b.id))
  }
}
