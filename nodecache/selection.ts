import type { Layout } from '../model/cells.js'
import type { CellContent } from '../model/content.js'
import type { Matcher } from '../model/evaluate-core.js'
import type { Expression } from '../model/expression.js'
import type { FeatureId } from '../model/feature.js'
import { NO_STAMP, type Stamp, joinStamps } from '../model/freshness.js'
import type { Box } from '../model/geometry/box.js'
import { recordIntersectsBox } from '../model/geometry/intersects.js'
import { boxesOf } from '../model/predicates/spatial.js'
import type { FeatureRecord } from '../model/record.js'
import type { TypeSet } from '../model/types.js'

const LARGE_BYTES = 512

interface PlainFilter {
  box: Box
  types: TypeSet
}

/** The commonest of filters: a box, and perhaps some types. */
export function plainFilterOf (filter: Expression): PlainFilter | undefined {
  const tests = filter.op === 'and' ? filter.args : [filter]
  const spatial = tests.find(test => test.op === 'spatial')
  const typed = tests.find(test => test.op === 'instanceof')
  const boxes = spatial && boxesOf(spatial)
  return boxes?.length === 1 && tests.length === (typed === undefined ? 1 : 2) ? { box: boxes[0], types: typed?.types ?? 'all' } : undefined
}

/** Collects a filter's matches cell by cell, each once. This is the hit path. */
export class Selection {
  records: FeatureRecord[] = []
  readonly crossing = new Set<FeatureId>()
  stamp = NO_STAMP
  private readonly tested = new Set<FeatureRecord>()

  /** With `plain`, the filter asks just for the features of its types that meet its box. */
  constructor (private readonly matches: Matcher, private readonly layout: Layout, private readonly plain?: PlainFilter) {}

  /** Cells read at different times may each hold a feature that moved between them. */
  dropRepeats (): void {
    const seen = new Set<FeatureId>()
    this.records = this.records.filter(({ id }) => seen.size < seen.add(id).size)
  }

  add (content: CellContent, types: TypeSet, stamp: Stamp): void {
    this.stamp = joinStamps(this.stamp, stamp)
    const { plain, layout: { hierarchy } } = this
    const { inner, pack } = content
    const isByEnvelopes = plain !== undefined && pack !== undefined && hierarchy.subsumes(plain.types, content.types)
    if (isByEnvelopes) this.scanEnvelopes(inner, pack.envelopes, plain.box)
    else this.scan(inner, types, false)
    this.scan(content.crossing, types, true)
  }

  /** Reads one run of memory, and looks at a record only if the box cuts its envelope. */
  private scanEnvelopes (records: readonly FeatureRecord[], envelopes: Float64Array, box: Box): void {
    const [west, south, east, north] = box
    for (let slot = 0, at = 0; slot < records.length; slot++, at += 4) {
      if (envelopes[at] > east || envelopes[at + 1] > north || envelopes[at + 2] < west || envelopes[at + 3] < south) continue
      const isInside = envelopes[at] >= west && envelopes[at + 1] >= south && envelopes[at + 2] <= east && envelopes[at + 3] <= north
      if (isInside || recordIntersectsBox(records[slot], box)) this.records.push(records[slot])
    }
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
      if (!isWanted) continue
      // A large feature lies in many of the cells, and is dear to test.
      if (areCrossing && record.byteLength > LARGE_BYTES && this.tested.size === this.tested.add(record).size) continue
      if (!this.matches(record)) continue
      if (areCrossing && this.crossing.size === this.crossing.add(record.id).size) continue
      this.records.push(record)
    }
  }
}
