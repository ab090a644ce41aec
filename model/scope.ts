import type { Description, Layout } from './cells.js'
import type { Position, Reset } from './change.js'
import type { FeatureId } from './feature.js'
import type { Progress } from './feed.js'
import type { Need, Stamp } from './freshness.js'
import type { Box } from './geometry/box.js'
import type { CellKey } from './grid.js'
import type { FeatureRecord } from './record.js'
import type { TypeSet } from './types.js'

/** The seams between a node cache and whatever fills it and keeps it fresh. */

/** Every feature that a description covers, each once. */
export interface Snapshot {
  records: FeatureRecord[]
  stamp: Stamp
}

export interface FetchOptions {
  need: Need
  /** What the cache has of each cell from before, so that only the difference need travel. */
  held?: ReadonlyMap<CellKey, readonly FeatureRecord[]>
  deadlineMs?: number
  /** As in a `Query`: a fetch that has begun still brings its cells. */
  unwanted?: AbortSignal
  /** A bound below `MAX_FILL_FEATURES`, for a fetch that is worth making only if it is small. */
  maxFeatures?: number
}

/** A remainder with more features than this is not cached. */
export const MAX_FILL_FEATURES = 50_000

export interface CellSource {
  /** Whole cells, at least as fresh as is needed. Rejects with `too-large` rather than cut them short. */
  fetchCells: (description: Description, options: FetchOptions) => Promise<Snapshot>
}

/** A change as a cache needs it: where the feature was, and what it is now. */
export interface CellChange {
  position: Position
  collection: string
  id: FeatureId
  /** Its envelopes before and after. */
  from: Box | null
  to: Box | null
  /** `null` once it is deleted. Bytes are a patch of the version that the cache holds. */
  after: FeatureRecord | Uint8Array | null
}

export interface ScopeCell {
  readonly layout: Layout
  readonly key: CellKey
  readonly types: TypeSet
  /** Changes after this one are wanted. */
  readonly position: Position
}

export interface CellFeed extends Progress {
  /** Asks for the cell's changes, or if `isLazy` for word of the first. `catchUp` waits until the sink has been told to `join` it. */
  follow: (cell: ScopeCell, isLazy: boolean) => void
  unfollow: (cell: ScopeCell) => void
  attach: (sink: CellSink) => void
}

/** During these calls the feed's progress is still that from before the news. */
export interface CellSink {
  apply: (change: CellChange | Reset) => void
  /** A cell that was followed lazily has changed, and is followed no more. */
  outdate: (collection: string, key: CellKey) => void
  /** The cells are followed from now on. `missed` brings them up to date; without it, they are too far behind for that. */
  join: (cells: readonly ScopeCell[], missed: readonly CellChange[] | undefined) => void
  /** The parent has forgotten the scope: every cell must be followed anew. */
  restart: () => void
}
