import type { FeatureRecord } from '../feature/record.js'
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
  /** The cache's outdated content of each cell, so that the source need only send the difference. */
  held?: ReadonlyMap<CellKey, readonly FeatureRecord[]>
  deadlineMs?: number
  /** Aborts once nobody waits for the cells. A queued fetch is then dropped, but one that has begun still completes. */
  unwanted?: AbortSignal
  /** A limit below `MAX_FILL_FEATURES`, for a fetch that is worth making only if it is small. */
  maxFeatures?: number
}

/** The most features that one fill, a fetch of whole cells for the cache, may return. */
export const MAX_FILL_FEATURES = 50_000
/** The same for the bytes of their GeoJSON. */
export const MAX_FILL_BYTES = 32 * 1024 * 1024

export interface CellSource {
  /** Whole cells, at least as fresh as is needed. Rejects with `too-large` rather than cut them short. */
  fetchCells: (description: Description, options: FetchOptions) => Promise<Snapshot>
}
