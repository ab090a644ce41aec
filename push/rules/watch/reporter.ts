import type { FeatureChange, Position } from '../../../model/change/change.js'
import type { FeatureId } from '../../../model/feature/feature.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { versionOf } from '../../../model/feature/version.js'
import { areEqual } from '../../../runtime/bytes.js'
import type { ConnectionQueue } from '../../delivery/connection-queue.js'
import type { PrecedenceLists } from '../../delivery/precedence-lists.js'
import { bytesOfEvent } from '../../delivery/push.js'
import type { WatchQueue } from '../../delivery/watch-queue.js'
import type { FeatureEventKind, WatchEvent, WatchUpdate } from '../events.js'
import type { MatchedChange } from '../matching/matched-change.js'
import type { TestedChange } from '../matching/registration.js'
import type { Rule } from '../rule.js'
import { Anchors } from './anchors.js'
import type { WatchContext } from './context.js'
import { RESYNC_CURSOR, cursorOf } from './cursor.js'

/** Where and how a watch's events go. */
export interface WatchTarget {
  /** The subscriber's own number for the watch. */
  id: number
  connection: ConnectionQueue
  wantsPatches: boolean
}

/** What a subscriber must be told to come up to date, in this order. */
export interface InitialEvents {
  rule: Rule
  /** The position in the log at which `left` and `entered` hold. */
  position: Position
  /** Only for a move: the old rule's members that do not match the new one. */
  left?: readonly FeatureRecord[]
  entered: readonly FeatureRecord[]
  /**
   * Only for a resumption: the changes after `position`, up to `end`. `ready` comes before them if `followsReady`, and
   * otherwise after them.
   */
  replay?: { changes: readonly TestedChange[]; end: Position; followsReady: boolean }
}

/** Turns a rule's members and changes into the events that its subscriber asked for. */
export class Reporter {
  private readonly watch: number
  private readonly connection: ConnectionQueue
  private readonly anchors?: Anchors
  /** Set only if updates may go as patches, for which the subscriber must hold every member. */
  private readonly precedence?: PrecedenceLists
  /** The position of the last cursor that was queued. */
  private cursorPosition: Position = 0

  constructor(
    { id, connection, wantsPatches }: WatchTarget,
    private readonly queue: WatchQueue,
    { request, events }: Rule,
    { anchorBudget, precedence }: Pick<WatchContext, 'anchorBudget' | 'precedence'>
  ) {
    this.watch = id
    this.connection = connection
    const { toleranceMeters = 0 } = request
    if (toleranceMeters > 0 && events.update) this.anchors = new Anchors(toleranceMeters, anchorBudget)
    if (wantsPatches && events.enter && events.update) this.precedence = precedence
  }

  reportChange(rule: Rule, matched: MatchedChange, wasMember: boolean, isMember: boolean): void {
    const { change } = matched
    const anchoredVersion = this.anchors?.versionOf(change.id)
    const kind = this.kindOf(rule, change, wasMember, isMember)
    // Keep the patch even if the tolerance suppresses this update, because the next update's patch builds on it.
    if (wasMember && isMember) this.precedence?.add(change, matched.cause.seenMs)
    if (kind === undefined) return
    let baseVersion: string | undefined
    if (kind === 'update' && this.precedence !== undefined)
      baseVersion = this.anchors === undefined ? versionOf(change.before!) : anchoredVersion
    this.cursorPosition = change.position
    const event = this.eventOf(
      kind,
      change.id,
      kind === 'leave' ? undefined : matched.json,
      cursorOf(rule, change.position)
    )
    this.queue.addChange(event, matched.cause, rule.withinMs, baseVersion)
    this.connection.dropOverflow()
  }

  /** Queues the initial events and `ready`. If they do not fit, it throws and queues nothing. */
  reportInitial({ rule, position, left, entered, replay }: InitialEvents): void {
    const members = [
      // Half-way through a move, the subscriber holds the members of neither rule, so it cannot resume from there.
      ...(rule.events.leave ? (left?.map(({ id }) => this.eventOf('leave', id, undefined, RESYNC_CURSOR)) ?? []) : []),
      ...(rule.events.enter
        ? entered.map(({ id, json }) =>
            this.eventOf('enter', id, json, left === undefined ? cursorOf(rule, position, id) : RESYNC_CURSOR)
          )
        : [])
    ]
    const changes = replay?.changes ?? []
    this.connection.checkBacklogFits(
      members.reduce(
        (sum, event) => sum + bytesOfEvent(event),
        changes.reduce((sum, { change }) => sum + (change.after?.byteLength ?? 0), 0)
      )
    )
    for (const { id } of left ?? []) this.anchors?.delete(id)
    for (const record of entered) this.anchors?.set(record)
    for (const event of members) this.queue.addBacklog(event)
    if (replay?.followsReady === true) this.report({ kind: 'ready' }, cursorOf(rule, position))
    for (const { change, wasMember, isMember } of changes) {
      const { id, after } = change
      const kind = this.kindOf(rule, change, wasMember, isMember)
      if (kind !== undefined)
        this.queue.addBacklog(
          this.eventOf(kind, id, kind === 'leave' ? undefined : after!.json, cursorOf(rule, change.position))
        )
    }
    this.cursorPosition = position
    if (replay?.followsReady !== true)
      this.report({ kind: 'ready' }, cursorOf(rule, (this.cursorPosition = replay?.end ?? position)))
  }

  report(update: WatchUpdate, cursor = ''): void {
    this.queue.addBacklog({ ...update, watch: this.watch, cursor })
  }

  /** Sends a quiet watch a newer cursor, so that the log still reaches back to it when the watch resumes. */
  reportProgress(rule: Rule, position: Position): void {
    if (position <= this.cursorPosition || this.queue.head !== undefined) return
    this.cursorPosition = position
    this.queue.addBacklog({ kind: 'progress', watch: this.watch, cursor: cursorOf(rule, position) })
  }

  clearAnchors(): void {
    this.anchors?.clear()
  }

  /** The kind of event that a change gives, if any. It also updates the feature's anchor. */
  private kindOf(
    { events }: Rule,
    change: FeatureChange,
    wasMember: boolean,
    isMember: boolean
  ): FeatureEventKind | undefined {
    const { anchors } = this
    if (!wasMember && !isMember) return undefined
    const kind = wasMember && isMember ? 'update' : isMember ? 'enter' : 'leave'
    // A statement may write a row as it was, or change only a column that is not served.
    if (kind === 'update' && areEqual(change.before!.json, change.after!.json)) return undefined
    if (anchors !== undefined) {
      if (kind === 'update' && !anchors.hasMoved(change.after!)) return undefined
      if (kind === 'leave') anchors.delete(change.id)
      else anchors.set(change.after!)
    }
    return events[kind] ? kind : undefined
  }

  private eventOf(kind: FeatureEventKind, id: FeatureId, json: Uint8Array | undefined, cursor: string): WatchEvent {
    const { watch } = this
    return kind === 'leave' ? { kind, watch, cursor, id } : { kind, watch, cursor, id, json: json!, patches: undefined }
  }
}
