import type { FeatureId } from '../../model/feature/feature.js'
import { Runs } from '../../model/feature/pack.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { Deferral } from '../../model/filter/deferral.js'
import type { Expression } from '../../model/filter/expression.js'
import type { Relate } from '../../model/filter/predicates/spatial.js'
import type { Box } from '../../model/geometry/box.js'
import { envelopeVerdict } from '../../model/geometry/intersects.js'
import type { CellContent } from '../../model/grid/cell-content.js'
import type { Layout } from '../../model/grid/cells.js'
import { NO_WATERMARK, type Watermark, isSettled, joinWatermarks } from '../../model/query/freshness.js'
import type { LazyRecords } from '../../model/query/lazy-records.js'
import { pageOf, pageOfIds } from '../../model/query/page.js'
import type { Page, Query } from '../../model/query/source.js'
import type { Job } from '../../runtime/job.js'
import { CellFilter } from '../store/cell-filter.js'
import type { Cell } from '../store/cell.js'
import { CoarseWindow } from '../store/coarse-boxes.js'
import type { InnerRecords, Scan } from '../store/inner-records.js'
import { repeatsIn } from './repeats.js'

const EVERYWHERE: Box = [-Infinity, -Infinity, Infinity, Infinity]
const LARGE_BYTES = 512
/** A record's test may make a block of its pack's column, so it counts as at least this many bytes of a stretch. */
const MIN_RECORD_BYTES = 1024

type WantsType = ((type: string | null) => boolean) | undefined

/** A query's matches, each once. */
export interface Selected extends LazyRecords {
  /** The ids of those that touch a border. */
  crossing: FeatureId[]
  /** `pageOf(records(), cut)`, making records only for the page. */
  page?: (cut: Pick<Query, 'after' | 'limit'>) => Page
}

/** Records of one cell that are still to be tested, from `next` on. */
interface Batch {
  records: readonly FeatureRecord[]
  next: number
  wantsType: WantsType
  isCrossing: boolean
}

/** Collects a filter's matches. Adding a cell only notes what it holds, and `evaluate` tests that: the hit path. */
export class Selection {
  watermark = NO_WATERMARK
  private readonly filter: CellFilter
  private readonly scans: Array<{ inner: InnerRecords; scan: Scan }> = []
  private readonly batches: Batch[] = []
  private scansDone = 0
  private batchesDone = 0
  /** Matches that touch no border and are not in a cell's pack: those just fetched, or changed since it was packed. */
  private readonly loose: FeatureRecord[] = []
  private readonly crossing: FeatureRecord[] = []
  /** A large feature lies in many of the cells and is expensive to test, so it is tested only once. */
  private readonly tested = new Set<FeatureRecord>()
  private cells = 0

  constructor(
    filter: Expression,
    private readonly layout: Layout,
    relate: Relate
  ) {
    this.filter = new CellFilter(filter, layout, relate)
  }

  /** Takes a cached cell's features of `types`, as they are now. */
  add(cell: Cell, types: TypeSet, watermark: Watermark): void {
    const { inner, crossing, coarseCrossing } = cell
    const wantsType = this.begin(cell.types, types, watermark)
    const window = new CoarseWindow(this.filter.box ?? EVERYWHERE, this.layout.grid.box(cell.key))
    this.scans.push({ inner, scan: inner.beginScan(window, wantsType) })
    if (inner.appended.length > 0) this.addBatch(inner.appended.slice(), wantsType, false)
    const near: FeatureRecord[] = []
    for (let i = 0; i < crossing.length; i++) if (window.mayMeet(coarseCrossing[i])) near.push(crossing[i])
    this.addBatch(near, wantsType, true)
  }

  /** The same for a cell that was just fetched. */
  addFetched(content: CellContent, types: TypeSet, watermark: Watermark): void {
    const wantsType = this.begin(content.types, types, watermark)
    this.addBatch(content.inner, wantsType, false)
    this.addBatch(content.crossing, wantsType, true)
  }

  /**
   * Finishes testing the cells added so far, as they were when they were added. Call it before `selected`. It returns a
   * promise only if it had to pause.
   */
  evaluate(job: Job): Promise<void> | undefined {
    const waiting = this.takeTurn(job)
    return waiting && this.evaluateAfter(waiting, job)
  }

  /** The matches in the cells evaluated so far. */
  selected(): Selected {
    const crossing = distinct(this.crossing)
    const scans = this.scans.slice(0, this.scansDone)
    const rest = this.loose.concat(crossing)
    const each = <Item>(ofSlot: (inner: InnerRecords, slot: number) => Item, items: Item[]): Item[] => {
      for (const { inner, scan } of scans) {
        const { bounds } = scan
        for (let i = 0; i < bounds.length; i += 2)
          for (let slot = bounds[i]; slot < bounds[i + 1]; slot++) items.push(ofSlot(inner, slot))
      }
      return items
    }
    let made: FeatureRecord[] | undefined
    const records = (): FeatureRecord[] => (made ??= each((inner, slot) => inner.recordAt(slot), rest.slice()))
    const ids = (): FeatureId[] =>
      each(
        (inner, slot) => inner.ids[slot],
        rest.map(({ id }) => id)
      )
    const page: Selected['page'] = cut => {
      if (made !== undefined) return pageOf(made, cut)
      const holders = each(inner => inner, [] as InnerRecords[])
      const slots = each((_, slot) => slot, [] as number[])
      const recordAt = (index: number): FeatureRecord =>
        index < rest.length ? rest[index] : holders[index - rest.length].recordAt(slots[index - rest.length])
      return pageOfIds(ids(), recordAt, cut)
    }
    const runs = new Runs()
    // Cells read at different times may each hold a feature that moved between them.
    if (this.cells > 1 && !isSettled(this.watermark) && repeatsIn(ids()).length > 0) {
      runs.addRecords((made = distinct(records())))
    } else {
      runs.addRecords(rest)
      for (const { inner, scan } of scans)
        for (let i = 0; i < scan.bounds.length; i += 2) runs.add(inner.pack, scan.bounds[i], scan.bounds[i + 1])
    }
    return { runs, records, page, crossing: crossing.map(({ id }) => id) }
  }

  /** The test for a type, or `undefined` if every type that the cell holds is wanted. */
  private begin(held: TypeSet, wanted: TypeSet, watermark: Watermark): WantsType {
    const { hierarchy } = this.layout
    const { types } = this.filter
    this.watermark = joinWatermarks(this.watermark, watermark)
    this.cells++
    if (!hierarchy.subsumes(types, wanted)) return type => hierarchy.has(wanted, type) && hierarchy.has(types, type)
    return hierarchy.subsumes(wanted, held) ? undefined : type => hierarchy.has(wanted, type)
  }

  private addBatch(records: readonly FeatureRecord[], wantsType: WantsType, isCrossing: boolean): void {
    if (records.length > 0) this.batches.push({ records, next: 0, wantsType, isCrossing })
  }

  private async evaluateAfter(waiting: Promise<void> | undefined, job: Job): Promise<void> {
    for (; waiting !== undefined; waiting = this.takeTurn(job)) {
      await waiting
      // A deferred test may have ended without a pause.
      if (job.isDue) await job.pause()
    }
  }

  /** Tests until all is done, or returns what to wait for before going on. */
  private takeTurn(job: Job): Promise<void> | undefined {
    const { scans, batches, filter } = this
    try {
      while (this.scansDone < scans.length) {
        const { inner, scan } = scans[this.scansDone]
        if (inner.advance(scan, filter)) this.scansDone++
        if (job.isDue) return job.pause()
      }
      while (this.batchesDone < batches.length) {
        if (this.advance(batches[this.batchesDone])) this.batchesDone++
        if (job.isDue) return job.pause()
      }
    } catch (error) {
      if (error instanceof Deferral) return error.finish(job)
      throw error
    }
    return undefined
  }

  /** As `InnerRecords.advance`. */
  private advance(batch: Batch): boolean {
    const { records, wantsType, isCrossing } = batch
    const { filter, tested } = this
    const { box, attributes, geometry, isBoxOnly } = filter
    const found = isCrossing ? this.crossing : this.loose
    for (let bytesLeft = filter.stretchBytes; batch.next < records.length; batch.next++) {
      if (bytesLeft < 0) return false
      const record = records[batch.next]
      if (wantsType?.(record.type) === false) continue
      const verdict = box && envelopeVerdict(record, box)
      if (verdict === false) continue
      if (attributes !== undefined) {
        bytesLeft -= Math.max(MIN_RECORD_BYTES, record.byteLength)
        if (!attributes(record)) continue
      }
      if (geometry !== undefined && !(isBoxOnly && verdict === true)) {
        const isOnce = isCrossing && record.byteLength > LARGE_BYTES
        if (isOnce && tested.has(record)) continue
        bytesLeft -= record.byteLength
        const isMatch = geometry(record)
        if (isOnce) tested.add(record)
        if (!isMatch) continue
      }
      found.push(record)
    }
    return true
  }
}

/** The first record of each id. */
function distinct(records: FeatureRecord[]): FeatureRecord[] {
  const repeats = repeatsIn(records.map(({ id }) => id))
  const kept: FeatureRecord[] = []
  for (let index = 0, next = 0; index < records.length; index++) {
    if (next < repeats.length && repeats[next] === index) next++
    else kept.push(records[index])
  }
  return kept
}
