import type { CellChange } from '../../model/change/cell-feed.js'
import type { Change, Position } from '../../model/change/change.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { CellKey } from '../../model/grid/grid.js'

/**
 * How a follower and its parent talk. The follower has one poll open at a time, and the parent answers it as soon as it
 * has news. So a slow follower is never sent more than it has asked for, and news that piles up goes in one message.
 */

/**
 * - `eager`: a cached cell, whose changes are wanted as a cache needs them.
 * - `lazy`: a cached cell, of which word of the first change is enough.
 * - `area`: a tile whose changes are wanted with both their sides, for rules and for followers further down.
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
  /** Names one scope of that follower's. The first round begins it, and ends any other. */
  generation: number
  /** Counts the generation's polls from 1. */
  round: number
  /** The `serial` of the last news that was applied. */
  acknowledged: number
  edits: ScopeEdit[]
  /** The parent first catches up to this age and position, or fails. */
  maxAgeMs: number
  minPosition: Position
  /** How long the parent may hold the poll while there is no news. */
  waitMs: number
  /** The follower is being read from. */
  isWarm: boolean
  wantsPatches: boolean
}

export interface Outdated {
  collection: string
  key: CellKey
}

export type PolledChange = Change | CellChange

export interface PollResponse {
  /** The parent does not have this generation's scope. Nothing else is set. */
  isLost: boolean
  serial: number
  position: Position
  /** How long before the poll arrived the parent was last confirmed. Negative if that was while it held the poll. */
  ageMs: number
  tracked: readonly string[]
  outdated: Outdated[]
  deliveries: PolledChange[]
  /** For each edit, the changes from `since` to `position`; `undefined` if they cannot be had. */
  replays: Array<PolledChange[] | undefined>
}

export const LOST: PollResponse = {
  isLost: true,
  serial: 0,
  position: 0,
  ageMs: 0,
  tracked: [],
  outdated: [],
  deliveries: [],
  replays: []
}
