import { totalByteLength } from '../../model/feature/record.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { CellContent } from '../../model/grid/cell-content.js'
import type { Layout } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import { sampledFeatures } from '../../model/grid/sample-density.js'
import { BoundedMap } from '../../runtime/bounded-map.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { CELL_BYTES } from '../store/footprint.js'

const MAX_TYPE_SETS = 256
/** Assumed where nothing is known. Cells that seem not to fit are never fetched, so an overestimate would stand. */
const LEAST_FEATURE_BYTES = 80
/** What the cache keeps of a feature beside its GeoJSON, roughly. */
export const FEATURE_OVERHEAD_BYTES = 80
/** The running averages decay by a factor of e over this many features. */
const MEMORY_FEATURES = 100_000

/** Estimates what a collection's cells hold before they are fetched, from its sample and from what fills found. */
export class CardinalityEstimator {
  private readonly shares: BoundedMap<string, { found: number; rows: number }>
  /** Decayed totals, for the mean size of a feature. */
  private seen = { features: 0, bytes: 0 }

  constructor(
    private readonly layout: Layout,
    limits: LimitCounter
  ) {
    this.shares = new BoundedMap(MAX_TYPE_SETS, () => limits.reached('rememberedTypes'))
  }

  /** The estimated number of features in the cell, of any type. */
  rows(key: CellKey): number {
    return sampledFeatures(this.layout, key)
  }

  /** The ratio of features of these types to `rows`, or `undefined` if no fill has shown it yet. */
  share(types: TypeSet): number | undefined {
    const tally = this.shares.get(JSON.stringify(types))
    if (tally === undefined) return types === 'all' ? 1 : undefined
    return Math.min(2, (tally.found + 1) / (tally.rows + 1))
  }

  /** The estimated memory of a cached cell with this many features. */
  bytes(features: number): number {
    return CELL_BYTES + features * (FEATURE_OVERHEAD_BYTES + this.featureBytes)
  }

  /** The mean size of a feature's GeoJSON. The source's estimate counts as one more feature. */
  get featureBytes(): number {
    const { features, bytes } = this.seen
    return (bytes + (this.layout.collection.featureBytes ?? LEAST_FEATURE_BYTES)) / (features + 1)
  }

  noteContent(key: CellKey, { types, inner, crossing }: CellContent): void {
    const features = inner.length + crossing.length
    const kept = Math.exp(-features / MEMORY_FEATURES)
    this.seen = {
      features: this.seen.features * kept + features,
      bytes: this.seen.bytes * kept + totalByteLength(inner) + totalByteLength(crossing)
    }
    this.noteShare(types, features, this.rows(key))
  }

  noteShare(types: TypeSet, found: number, rows: number): void {
    const name = JSON.stringify(types)
    const tally = this.shares.get(name) ?? { found: 0, rows: 0 }
    const kept = Math.exp(-rows / MEMORY_FEATURES)
    this.shares.set(name, { found: tally.found * kept + found, rows: tally.rows * kept + rows })
  }
}
