import type { FeatureId } from '../../model/feature/feature.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import type { CellContent } from '../../model/grid/cell-content.js'
import type { Layout } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { Watermark } from '../../model/query/freshness.js'
import type { InnerRecords } from './inner-records.js'

/**
 *     fill, copy ──▶ joining ──▶ following ──▶ outdated ──(read)──▶ joining
 *                       │            │
 *                       └──▶ behind ◀┘          behind, untracked ──(read)──▶ compared by digests, or fetched
 *
 * - `following`: its changes arrive, so it is as fresh as the feed. In every other state it is as fresh as its own
 *   watermark.
 * - `joining`: it has asked for the changes since its position.
 * - `outdated`: it is known to have changed, and will ask for those changes when next read.
 * - `behind`: the log cannot bring it up to date.
 * - `untracked`: its collection has no log.
 */
export type CellState = 'following' | 'joining' | 'outdated' | 'behind' | 'untracked'

export interface Cell extends Omit<CellContent, 'inner'>, Watermark {
  inner: InnerRecords
  /**
   * The coarse envelope of each of `crossing`, so that a query skips most non-matches without reading their records.
   */
  coarseCrossing: number[]
  layout: Layout
  key: CellKey
  /** Whether it is a copy of a cell that another peer owns. */
  isCopy: boolean
  /** Its memory, without the crossing features, which `SharedRecords` counts. */
  ownBytes: number
  /** What `ownBytes` was when it was last packed. */
  packedBytes: number
  /** The store's count of uses when it was last used. It is not a time. */
  usedAt: number
  state: CellState
  /** Changes applied since a query last read it. */
  unreadChanges: number
}

export function recordsOf({ inner, crossing }: Cell): FeatureRecord[] {
  return [...inner.records(), ...crossing]
}

export function sizeOf({ inner, crossing }: Cell): number {
  return inner.size + crossing.length
}

export function featureIn({ inner, crossing }: Cell, id: FeatureId): FeatureRecord | undefined {
  return inner.find(id) ?? crossing.find(record => record.id === id)
}
