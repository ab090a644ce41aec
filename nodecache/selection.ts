import type { Layout } from '../model/cells.js'
import { compileFilter } from '../model/evaluate.js'
import type { Expression } from '../model/expression.js'
import type { FeatureId } from '../model/feature.js'
import type { FeatureRecord } from '../model/record.js'
import type { TypeSet } from '../model/types.js'
import type { CellContent } from './content.js'

/** Collects a filter's matches cell by cell, each once. This is the hit path. */
export class Selection {
  readonly records: FeatureRecord[] = []
  readonly crossing = new Set<FeatureId>()
  private readonly matches: (record: FeatureRecord) => boolean

  constructor (filter: Expression, private readonly layout: Layout) {
    this.matches = compileFilter(filter, layout.collection)
  }

  add (content: CellContent, types: TypeSet): void {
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
