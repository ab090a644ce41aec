import type { FeatureId } from '../../model/feature/feature.js'
import type { Expression } from '../../model/filter/expression.js'
import type { DiscoError } from '../../runtime/errors.js'

export const FEATURE_EVENTS = ['enter', 'update', 'leave'] as const
/** The wire encodes a kind as its index here, so new ones go at the end. */
export const EVENT_KINDS = [...FEATURE_EVENTS, 'ready', 'resync', 'progress', 'offline', 'online', 'failed'] as const

export type FeatureEventKind = (typeof FEATURE_EVENTS)[number]
export type EventKind = (typeof EVENT_KINDS)[number]

/**
 * - `reset`: the collection changed in a way that the log does not spell out.
 * - `history`: the log does not reach back to the cursor.
 * - `cursor`: the cursor is not one of this rule's.
 * - `overflow`: the subscriber fell too far behind.
 * - `version`: a patch did not fit the version that the subscriber held.
 */
export type ResyncReason = 'reset' | 'history' | 'cursor' | 'overflow' | 'version'

/**
 * What a subscriber asks to watch: when a feature that matches the filter changes, push an event within the deadline.
 * The features that match are the rule's "members".
 */
export interface RuleRequest {
  collection: string
  filter: Expression
  /** Only the features with these ids, each as `String(id)`. */
  ids?: readonly string[]
  /** All three by default. */
  events?: readonly FeatureEventKind[]
  /** No `update` until the feature is this far from where it was last reported. */
  toleranceMeters?: number
  withinMs?: number
}

/** What happens to a rule's members, or to the watch itself. */
export type WatchUpdate =
  | { kind: 'enter' | 'update'; id: FeatureId; json: Uint8Array }
  | { kind: 'leave'; id: FeatureId }
  /** The members so far are complete: at first, and after each resync, resumption and move. */
  | { kind: 'ready' }
  /** Forget all members. They come again as `enter`, then `ready`. */
  | { kind: 'resync'; reason: ResyncReason }
  /** The peer is cut off from the source. Nothing is lost: what changes meanwhile comes later. */
  | { kind: 'offline'; reason: string }
  | { kind: 'online' }
  /** The last event of a watch that cannot go on. */
  | { kind: 'failed'; error: DiscoError }

/** An update as it is queued and sent. A `progress` event only carries a newer cursor. */
export type WatchEvent = {
  /** The subscriber's own number for the watch. */
  watch: number
  /** Resumes the watch after this event, at any peer. Empty if the previous cursor still holds. */
  cursor: string
  /** These turn the version that the subscriber holds into `json`, and may be sent in its place. */
  patches?: readonly Uint8Array[]
} & (WatchUpdate | { kind: 'progress' })
