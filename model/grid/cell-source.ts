import { FeatureRecord } from '../feature/record.js'
import type { FreshnessRequirement, Watermark } from '../query/freshness.js'
import type { Description } from './cells.js'
import type { CellKey } from './grid.js'

/** Every feature that a description covers, each once. */
export interface Snapshot {
  records: FeatureRecord[]
  watermark: Watermark
}

export interface FetchOptions {
  requirement: FreshnessRequirement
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
