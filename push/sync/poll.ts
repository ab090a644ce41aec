import type { CellChange } from '../../model/change/cell-feed.js'
import type { Change, Position } from '../../model/change/change.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { CellKey } from '../../model/grid/grid.js'

/**
 * The long-poll protocol between a follower and its parent. The follower has one poll open at a time, and the parent
 * responds as soon as it has changes for it. So a slow follower is never sent more than it has asked for, and changes
 * that pile up go in few messages. A follower's scope is the set of cells and tiles whose changes it wants.
 */

/**
 * - `eager`: a cached cell. Send each change, with only what a cache needs to apply it.
 * - `lazy`: a cached cell. Report only that it is outdated, on its first change.
 * - `area`: a subscribed tile. Send each change with `before` and `after`, for rules and for the follower's followers.
 * - `drop-cell`, `drop-area`: remove the cell or the tile from the scope.
 */
export const SCOPE_MODES = ['eager', 'lazy', 'area', 'drop-cell', 'drop-area'] as const
export type ScopeMode = (typeof SCOPE_MODES)[number]

export interface ScopeEdit {
  collection: string
  mode: ScopeMode
  level: number
  keys: CellKey[]
  types: TypeSet
  /** The follower has the changes up to here, and wants the later ones replayed. `UNTRACKED` for none. */
  since: Position
}

export interface Poll {
  follower: string
  /** A random id of the follower's session. Its first round starts an empty scope, and ends any earlier session. */
  generation: number
  /** Counts the generation's polls from 1. */
  round: number
  /** The `serial` of the last response that was applied. */
  acknowledged: number
  edits: ScopeEdit[]
  /** The parent first catches up to this age and position, or fails. */
  maxAgeMs: number
  minPosition: Position
  /** How long the parent may hold the poll while it has no changes to send. */
  waitMs: number
  /** The follower is being read from, so the parent should confirm its own position often. */
  isWarm: boolean
  wantsPatches: boolean
  /** About how many changes the response may carry. 0 for all that wait. */
  maxChanges: number
}

export interface OutdatedCell {
  collection: string
  key: CellKey
}

export type PolledChange = Change | CellChange

export interface PollResponse {
  /** The parent does not have this generation's scope. Nothing else is set. */
  isLost: boolean
  /**
   * More changes wait than were asked for. Only `serial`, `position`, `outdated` and `changes` are set. The parent has
   * neither made the poll's edits nor caught up, so the follower asks again.
   */
  isPartial: boolean
  /** Numbers the last item in `outdated` and `changes`. The next poll acknowledges it. */
  serial: number
  position: Position
  /** How long before the poll arrived the parent was last confirmed. Negative if that was while it held the poll. */
  ageMs: number
  tracked: readonly string[]
  /** Lazy cells that have changed. The parent has dropped them from the scope. */
  outdated: OutdatedCell[]
  changes: PolledChange[]
  /** For each edit, the changes from `since` to `position`; `undefined` if they are no longer available. */
  replays: Array<PolledChange[] | undefined>
}

export const SCOPE_LOST: PollResponse = {
  isLost: true,
  isPartial: false,
  serial: 0,
  position: 0,
  ageMs: 0,
  tracked: [],
  outdated: [],
  changes: [],
  replays: []
}
