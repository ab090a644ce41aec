import { type FeatureId, compareIds } from '../../model/feature/feature.js'
import { Runs } from '../../model/feature/pack.js'
import { FeatureRecord } from '../../model/feature/record.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { Deferral } from '../../model/filter/deferral.js'
import { type Matcher, compileFilter } from '../../model/filter/evaluate.js'
import type { Expression } from '../../model/filter/expression.js'
import type { Relate } from '../../model/filter/predicates/spatial.js'
import type { Box } from '../../model/geometry/box.js'
import { deferring } from '../../model/geometry/deferring.js'
import { Ruler, circleBoxes } from '../../model/geometry/sphere.js'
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

/**
 * Finds the matches that are nearest to a centre, best first. Candidates queue by the distance of their envelopes, and
 * only those that reach the front are tested and measured exactly.
 */
export class NearestSelection {
  watermark = NO_WATERMARK
  private readonly queue = new Heap<Candidate>(isBefore)
  private readonly boxes: Box[]
  private readonly matches: Matcher
  private readonly ruler: Ruler
  private readonly metersTo: (record: FeatureRecord) => number
  private found: Candidate[] = []
  /** A feature that crosses borders is offered by each of its cells, and measured once. */
  private readonly measured = new Set<FeatureRecord>()

  constructor(
    filter: Expression,
    private readonly circle: Circle,
    private readonly count: number,
    private readonly layout: Layout,
    relate: Relate
  ) {
    this.boxes = circleBoxes(circle.center, circle.radiusMeters)
    this.matches = compileFilter(filter, layout.collection, relate, { mayDefer: true })
    this.ruler = new Ruler(circle.center)
    this.metersTo = deferring(record => this.ruler.metersTo(record), { op: 'distance', center: circle.center })
  }

  add({ inner, crossing, coarseCrossing, key, types: held }: Cell, types: TypeSet, watermark: Watermark): void {
    const offer = this.begin(held, types, watermark)
    const { envelopes } = inner.pack
    for (const box of this.boxes) {
      const west = box[0]
      const south = box[1]
      const east = box[2]
      const north = box[3]
      for (let at = 0; at < envelopes.length; at += 4) {
        // Each comparison alone is hard to predict, and their conjunction is not, so there is one branch for all four.
        const isNear =
          +(envelopes[at] <= east) &
          +(envelopes[at + 1] <= north) &
          +(envelopes[at + 2] >= west) &
          +(envelopes[at + 3] >= south)
        if (isNear === 1 && inner.isLive(at >> 2)) offer(inner.recordAt(at >> 2))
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
    // Cells that were added since the last call may hold nearer features.
    for (const candidate of this.found) this.queue.push(candidate)
    this.found = []
    const seen = new Set<FeatureId>()
    const waiting = this.advance(seen, job)
    return waiting && this.finish(waiting, seen, job)
  }

  /** Nearest first. */
  selected(): Selected {
    const records = this.found.map(({ record }) => record)
    return { runs: new Runs().addRecords(records), records: () => records, crossing: [] }
  }

  private async finish(waiting: Promise<void> | undefined, seen: Set<FeatureId>, job: Job): Promise<void> {
    for (; waiting !== undefined; waiting = this.advance(seen, job)) await waiting
  }

  /** Takes candidates until enough are found, or until it must wait for what it returns. */
  private advance(seen: Set<FeatureId>, job: Job): Promise<void> | undefined {
    const { queue, found } = this
    while (queue.size > 0 && found.length < this.count) {
      const candidate = queue.pop()!
      const { record } = candidate
      if (seen.has(record.id)) continue
      if (candidate.isExact) {
        seen.add(record.id)
        found.push(candidate)
        continue
      }
      if (this.measured.has(record)) continue
      try {
        const meters = this.matches(record) ? this.metersTo(record) : Infinity
        if (meters <= this.circle.radiusMeters) queue.push({ record, meters, isExact: true })
        this.measured.add(record)
      } catch (error) {
        if (!(error instanceof Deferral)) throw error
        queue.push(candidate)
        return error.finish(job)
      }
      if (job.isDue) return job.pause()
    }
    return undefined
  }

  private begin(held: TypeSet, wanted: TypeSet, watermark: Watermark): (record: FeatureRecord) => void {
    const {
      queue,
      ruler,
      circle: { radiusMeters },
      layout: { hierarchy }
    } = this
    this.watermark = joinWatermarks(this.watermark, watermark)
    const wantsAll = hierarchy.subsumes(wanted, held)
    return record => {
      if (!wantsAll && !hierarchy.has(wanted, record.type)) return
      const meters = ruler.leastMeters(record.pack.envelopes, 4 * record.slot)
      if (meters <= radiusMeters) queue.push({ record, meters, isExact: false })
    }
  }
}

/** At one distance, bounds come first, so that every tie is known before the lowest id is taken. */
function isBefore(a: Candidate, b: Candidate): boolean {
  if (a.meters !== b.meters) return a.meters < b.meters
  return a.isExact === b.isExact ? a.isExact && compareIds(a.record.id, b.record.id) < 0 : b.isExact
}
