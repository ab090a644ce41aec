import type { Committed, WriteBatch } from '../model/change/write.js'
import type { FeatureRecord } from '../model/feature/record.js'
import type { CellSource } from '../model/grid/cell-source.js'
import type { Page, Query } from '../model/query/source.js'
import type { FeedParent } from '../push/sync/follower.js'

/**
 * How a peer reads and writes the authoritative data. An origin asks its back end (`OriginAccess`), and an edge asks
 * its parent (`ParentClient`). A cache miss calls `fetchCells`.
 */
export interface DataAccess extends CellSource, FeedParent {
  query: (query: Query, signal?: AbortSignal) => Promise<Page>
  feature: (collection: string, id: string, signal?: AbortSignal) => Promise<FeatureRecord | undefined>
  write: (batch: WriteBatch) => Promise<Committed>
}
