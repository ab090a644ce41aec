import type { FeatureId } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'
import type { TypeSet } from '../feature/type-hierarchy.js'
import type { Box } from '../geometry/box.js'
import type { Layout } from '../grid/cells.js'
import type { CellKey } from '../grid/grid.js'
import type { Position, Reset } from './change.js'
import type { Progress } from './feed.js'

/** The seams between a node cache and the feed that keeps it fresh. */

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
  /**
   * Asks for the cell's changes, or if `isLazy` for word of the first. `catchUp` waits until the sink has been told to
   * `join` it.
   */
  follow: (cell: ScopeCell, isLazy: boolean) => void
  unfollow: (cell: ScopeCell) => void
  attach: (sink: CellSink) => void
}

/** During these calls the feed's progress is still that from before the news. */
export interface CellSink {
  apply: (change: CellChange | Reset) => void
  /** A cell that was followed lazily has changed, and is followed no more. */
  outdate: (collection: string, key: CellKey) => void
  /**
   * The cells are followed from now on. `missed` brings them up to date; without it, they are too far behind for that.
   */
  join: (cells: readonly ScopeCell[], missed: readonly CellChange[] | undefined) => void
  /** The parent has forgotten the scope: every cell must be followed anew. */
  restart: () => void
}
