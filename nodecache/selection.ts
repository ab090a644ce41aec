import type { Layout } from '../model/cells.js'
import type { Matcher } from '../model/evaluate-core.js'
import type { FeatureId } from '../model/feature.js'
import { NO_STAMP, type Stamp, joinStamps } from '../model/freshness.js'
import type { FeatureRecord } from '../model/record.js'
import type { TypeSet } from '../model/types.js'
import type { CellContent } from '../model/content.js'

/** Collects a filter's matches cell by cell, each once. This is the hit path. */
export class Selection {
  records: FeatureRecord[] = []
  readonly crossing = new Set<FeatureId>()
  stamp = NO_STAMP

  constructor (private readonly matches: Matcher, private readonly layout: Layout) {}

  /** Cells read at different times may each hold a feature that moved between them. */
  dropRepeats (): void {
    const seen = new Set<FeatureId>()
    this.records = this.records.filter(({ id }) => seen.size < seen.add(id).size)
  }

  add (content: CellContent, types: TypeSet, stamp: Stamp): void {
    this.stamp = joinStamps(this.stamp, stamp)
    this.scan(content.inner, types, false)
    this.scan(content.crossing, types, true)
  }

  private scan (records: readonly FeatureRecord[], types: TypeSet, areCrossing: boolean): void {
    const { hierarchy } = this.layout
    let type: string | null | undefined
    let isWanted = true
    for (const record of records) {
      // Cached records are sorted by type, so this is decided once for each run.
      if (types !== 'all' && record.type !== type) {
        type = record.type
        isWanted = hierarchy.has(types, type)
      }
      if (!isWanted || !this.matches(record)) continue
      if (areCrossing && this.crossing.size === this.crossing.add(record.id).size) continue
      this.records.push(record)
    }
  }
}
