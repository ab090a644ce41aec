import type { FeatureChange, Position } from '../../../model/change/change.js'
import type { FeatureId } from '../../../model/feature/feature.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { versionOf } from '../../../model/feature/version.js'
import { areEqual } from '../../../runtime/bytes.js'
import { bytesOfEvent } from '../../delivery/push.js'
import type { WatchQueue } from '../../delivery/watch-queue.js'
import type { FeatureEventKind, WatchEvent, WatchUpdate } from '../events.js'
import type { MatchedChange } from '../matching/matched-change.js'
import type { Rule } from '../rule.js'
import { type AnchorBudget, Anchors } from './anchors.js'
import { NOWHERE, cursorOf } from './cursor.js'

/** What a subscriber must be told to come up to date, in this order. */
export interface InitialEvents {
  rule: Rule
  /** The position of the members. */
  position: Position
  left?: readonly FeatureRecord[]
  entered: readonly FeatureRecord[]
  /** The changes since, up to `end`. */
  replay?: { changes: readonly FeatureChange[]; end: Position; followsReady: boolean }
}

/** Turns a rule's members and changes into the events that its subscriber asked for. */
export class Reporter {
  private readonly anchors?: Anchors
  /** Whether the subscriber holds every member, and so can be sent patches. */
  private readonly sendsPatches: boolean
  /** That of the last cursor given. */
  private position: Position = 0

  constructor(
    private readonly watch: number,
    private readonly lane: WatchQueue,
    { request, events }: Rule,
    budget: AnchorBudget,
    wantsPatches: boolean
  ) {
    const { toleranceMeters = 0 } = request
    if (toleranceMeters > 0 && events.update) this.anchors = new Anchors(toleranceMeters, budget)
    this.sendsPatches = wantsPatches && events.enter && events.update
  }

  change(rule: Rule, sighting: MatchedChange, was: boolean, is: boolean): void {
    const { change } = sighting
    const anchored = this.anchors?.versionOf(change.id)
    const kind = this.kindOf(rule, change, was, is)
    // Even an update that the tolerance holds back: the next one that is sent builds on it.
    if (was && is && this.sendsPatches) this.lane.outlet.dispatcher.precedence.add(change, sighting.cause.seenMs)
    if (kind === undefined) return
    const base =
      kind !== 'update' || !this.sendsPatches
        ? undefined
        : this.anchors === undefined
          ? versionOf(change.before!)
          : anchored
    this.position = change.position
    const event = this.eventOf(
      kind,
      change.id,
      kind === 'leave' ? undefined : sighting.json,
      cursorOf(rule, change.position)
    )
    this.lane.push(event, sighting.cause, rule.withinMs, base)
  }

  /** Queues it all, with `ready`, or throws and queues nothing. */
  brief({ rule, position, left, entered, replay }: InitialEvents): void {
    const members = [
      // Half-way through a move, the subscriber holds the members of neither rule.
      ...(rule.events.leave ? (left?.map(({ id }) => this.eventOf('leave', id, undefined, NOWHERE)) ?? []) : []),
      ...(rule.events.enter
        ? entered.map(({ id, json }) =>
            this.eventOf('enter', id, json, left === undefined ? cursorOf(rule, position, id) : NOWHERE)
          )
        : [])
    ]
    const changes = replay?.changes ?? []
    this.lane.outlet.admit(
      members.reduce(
        (sum, event) => sum + bytesOfEvent(event),
        changes.reduce((sum, { after }) => sum + (after?.byteLength ?? 0), 0)
      )
    )
    for (const { id } of left ?? []) this.anchors?.delete(id)
    for (const record of entered) this.anchors?.set(record)
    for (const event of members) this.lane.add(event)
    if (replay?.followsReady === true) this.tell({ kind: 'ready' }, cursorOf(rule, position))
    for (const change of changes) {
      const { id, before, after } = change
      const kind = this.kindOf(
        rule,
        change,
        before !== null && rule.matches(before),
        after !== null && rule.matches(after)
      )
      if (kind !== undefined)
        this.lane.add(
          this.eventOf(kind, id, kind === 'leave' ? undefined : after!.json, cursorOf(rule, change.position))
        )
    }
    this.position = position
    if (replay?.followsReady !== true)
      this.tell({ kind: 'ready' }, cursorOf(rule, (this.position = replay?.end ?? position)))
  }

  tell(happening: WatchUpdate, cursor = ''): void {
    this.lane.add({ ...happening, watch: this.watch, cursor })
  }

  /** Moves a quiet watch's cursor on, so that it stays within reach of the log. */
  progress(rule: Rule, position: Position): void {
    if (position <= this.position || this.lane.head !== undefined) return
    this.position = position
    this.lane.add({ kind: 'progress', watch: this.watch, cursor: cursorOf(rule, position) })
  }

  forget(): void {
    this.anchors?.clear()
  }

  /** The event that a change gives, if any. It moves the feature's anchor. */
  private kindOf({ events }: Rule, change: FeatureChange, was: boolean, is: boolean): FeatureEventKind | undefined {
    const { anchors } = this
    if (!was && !is) return undefined
    const kind = was && is ? 'update' : is ? 'enter' : 'leave'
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
