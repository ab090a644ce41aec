/** The interfaces between a node cache and the change feed that keeps its cells fresh. */
import { Job } from '../../runtime/job.js'
import type { FeatureId } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'
import type { TypeSet } from '../feature/type-hierarchy.js'
import type { Box } from '../geometry/box.js'
import type { Layout } from '../grid/cells.js'
import type { CellKey } from '../grid/grid.js'
import type { Position, Reset } from './change.js'
import type { Progress } from './feed.js'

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

/** A cell in a cache's scope, which is the set of cells whose changes it receives. */
export interface ScopeCell {
  readonly layout: Layout
  readonly key: CellKey
  readonly types: TypeSet
  /** Changes after this one are wanted. */
  readonly position: Position
}

export interface CellFeed extends Progress {
  /**
   * Subscribes to the cell's changes. With `isLazy`, the sink is only told that the cell has changed, by `outdate`.
   * `catchUp` waits until the sink's `join` has been called for the cell.
   */
  follow: (cell: ScopeCell, isLazy: boolean) => void
  unfollow: (cell: ScopeCell) => void
  attach: (sink: CellSink) => void
}

/** The cache, as the feed calls it. During a call, the feed's progress does not yet include what is being delivered. */
export interface CellSink {
  apply: (change: CellChange | Reset) => void
  /** A cell that was followed lazily has changed, and is followed no more. */
  outdate: (collection: string, key: CellKey) => void
  /**
   * The cells are followed from now on. `missed` brings them up to date, or is `undefined` if they are too far behind.
   */
  join: (cells: readonly ScopeCell[], missed: readonly CellChange[] | undefined, job: Job) => Promise<void>
  /** The parent has forgotten the scope: every cell must be followed anew. */
  restart: () => void
}
