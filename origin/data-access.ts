import type { Committed, WriteBatch } from '../model/change/write.js'
import { FeatureRecord } from '../model/feature/record.js'
import type { CellSource } from '../model/grid/cell-source.js'
import type { Page, Query } from '../model/query/source.js'
import type { FeedParent } from '../push/sync/follower.js'

/** All that a peer can ask of the data of record: an origin of its back end, any other of its parent. */
export interface DataAccess extends CellSource, FeedParent {
  query: (query: Query, signal?: AbortSignal) => Promise<Page>
  feature: (collection: string, id: string, signal?: AbortSignal) => Promise<FeatureRecord | undefined>
  write: (batch: WriteBatch) => Promise<Committed>
}
