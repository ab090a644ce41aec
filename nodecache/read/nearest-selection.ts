import { type FeatureId, compareIds } from '../../model/feature/feature.js'
import { Runs } from '../../model/feature/pack.js'
import { FeatureRecord } from '../../model/feature/record.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { type Matcher, compileFilter } from '../../model/filter/evaluate.js'
import type { Expression } from '../../model/filter/expression.js'
import type { Relate } from '../../model/filter/predicates/spatial.js'
import type { Box } from '../../model/geometry/box.js'
import { circleBoxes, leastDistanceMeters, recordDistanceMeters } from '../../model/geometry/sphere.js'
import type { CellContent } from '../../model/grid/cell-content.js'
import type { Layout } from '../../model/grid/cells.js'
import { NO_WATERMARK, type Watermark, joinWatermarks } from '../../model/query/freshness.js'
import type { Circle } from '../../model/query/source.js'
import { Heap } from '../../runtime/heap.js'
import { Job } from '../../runtime/job.js'
import type { Cell } from '../store/cell.js'
import { CoarseWindow } from '../store/coarse-boxes.js'
import type { Selected } from './selection.js'

interface Candidate {
  record: FeatureRecord
  /** The distance if `isExact`, and otherwise a bound below it. */
  meters: number
  isExact: boolean
}

/** Between two looks at the clock. */
const CANDIDATES_PER_CHECK = 16

/**
 * Finds the matches that are nearest to a centre, best first. Candidates queue by the distance of their envelopes, and
 * only those that reach the front are tested and measured exactly.
 */
export class NearestSelection {
  watermark = NO_WATERMARK
  private readonly queue = new Heap<Candidate>(isBefore)
  private readonly boxes: Box[]
  private readonly matches: Matcher
  private found: Candidate[] = []

  constructor(
    filter: Expression,
    private readonly circle: Circle,
    private readonly count: number,
    private readonly layout: Layout,
    relate: Relate
  ) {
    this.boxes = circleBoxes(circle.center, circle.radiusMeters)
    this.matches = compileFilter(filter, layout.collection, relate)
  }

  add({ inner, crossing, coarseCrossing, key, types: held }: Cell, types: TypeSet, watermark: Watermark): void {
    const offer = this.begin(held, types, watermark)
    const { envelopes } = inner.pack
    for (const box of this.boxes) {
      const [west, south, east, north] = box
      for (let slot = 0, at = 0; at < envelopes.length; slot++, at += 4) {
        const isNear =
          envelopes[at + 1] <= north && envelopes[at + 3] >= south && envelopes[at] <= east && envelopes[at + 2] >= west
        if (isNear && inner.isLive(slot)) offer(inner.recordAt(slot))
      }
      const window = new CoarseWindow(box, this.layout.grid.box(key))
      for (let i = 0; i < crossing.length; i++) if (window.mayMeet(coarseCrossing[i])) offer(crossing[i])
    }
    inner.appended.forEach(offer)
  }

  addFetched({ inner, crossing, types: held }: CellContent, types: TypeSet, watermark: Watermark): void {
    const offer = this.begin(held, types, watermark)
    inner.forEach(offer)
    crossing.forEach(offer)
  }

  /** As for a `Selection`. */
  evaluate(job: Job): Promise<void> | undefined {
    const { queue, circle } = this
    // Cells that were added since the last call may hold nearer features.
    for (const candidate of this.found) queue.push(candidate)
    this.found = []
    const seen = new Set<FeatureId>()
    for (let steps = 1; queue.size > 0 && this.found.length < this.count; steps++) {
      const candidate = queue.pop()!
      const { record } = candidate
      if (seen.has(record.id)) continue
      if (candidate.isExact) {
        seen.add(record.id)
        this.found.push(candidate)
        continue
      }
      const meters = this.matches(record) ? recordDistanceMeters(circle.center, record) : Infinity
      if (meters <= circle.radiusMeters) queue.push({ record, meters, isExact: true })
      if (steps % CANDIDATES_PER_CHECK === 0 && job.isDue) return job.pause().then(() => this.evaluate(job))
    }
    return undefined
  }

  /** Nearest first. */
  selected(): Selected {
    const records = this.found.map(({ record }) => record)
    return { runs: new Runs().addRecords(records), records: () => records, crossing: [] }
  }

  private begin(held: TypeSet, wanted: TypeSet, watermark: Watermark): (record: FeatureRecord) => void {
    const {
      queue,
      circle: { center, radiusMeters },
      layout: { hierarchy }
    } = this
    this.watermark = joinWatermarks(this.watermark, watermark)
    const wantsAll = hierarchy.subsumes(wanted, held)
    return record => {
      if (!wantsAll && !hierarchy.has(wanted, record.type)) return
      const meters = leastDistanceMeters(center, record)
      if (meters <= radiusMeters) queue.push({ record, meters, isExact: false })
    }
  }
}

/** At one distance, bounds come first, so that every tie is known before the lowest id is taken. */
function isBefore(a: Candidate, b: Candidate): boolean {
  if (a.meters !== b.meters) return a.meters < b.meters
  return a.isExact === b.isExact ? a.isExact && compareIds(a.record.id, b.record.id) < 0 : b.isExact
}
