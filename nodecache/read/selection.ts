import type { FeatureId } from '../../model/feature/feature.js'
import { Runs } from '../../model/feature/pack.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { type Matcher, compileFilter } from '../../model/filter/evaluate.js'
import { type Expression, TRUE } from '../../model/filter/expression.js'
import type { Relate } from '../../model/filter/predicates/spatial.js'
import { termsOf } from '../../model/filter/terms.js'
import { type Box, boxUnion } from '../../model/geometry/box.js'
import { envelopeVerdict, recordIntersectsBox } from '../../model/geometry/intersects.js'
import type { CellContent } from '../../model/grid/cell-content.js'
import type { Layout } from '../../model/grid/cells.js'
import { NO_WATERMARK, type Watermark, isSettled, joinWatermarks } from '../../model/query/freshness.js'
import type { LazyRecords } from '../../model/query/lazy-records.js'
import { Job } from '../../runtime/job.js'
import type { Cell } from '../store/cell.js'
import { CoarseWindow } from '../store/coarse-boxes.js'
import type { CellFilter, InnerRecords } from '../store/inner-records.js'
import { repeatsIn } from './repeats.js'

const EVERYWHERE: Box = [-Infinity, -Infinity, Infinity, Infinity]
const LARGE_BYTES = 512

/** A query's matches, each once. */
export interface Selected extends LazyRecords {
  /** The ids of those that touch a border. */
  crossing: FeatureId[]
}

/** Collects a filter's matches cell by cell. This is the hit path. */
export class Selection {
  watermark = NO_WATERMARK
  private readonly scanned: Array<{ inner: InnerRecords; bounds: number[] }> = []
  /** Matches that touch no border and are not in a cell's pack: those just fetched, or changed since it was packed. */
  private readonly loose: FeatureRecord[] = []
  private readonly crossing: FeatureRecord[] = []
  private readonly tested = new Set<FeatureRecord>()
  private cells = 0
  private readonly matches: Matcher
  /** A box that every match intersects. */
  private readonly box: Box
  /** Set for the commonest of filters, which asks just for the features of these types that meet the box. */
  private readonly plainTypes: TypeSet | undefined

  constructor(
    filter: Expression,
    private readonly layout: Layout,
    relate: Relate
  ) {
    this.matches = compileFilter(filter, layout.collection, relate)
    const terms = termsOf(filter, layout.hierarchy)
    const boxes: Box[] = []
    for (const { region } of terms) for (const box of region ?? [EVERYWHERE]) boxes.push(box)
    this.box = boxes.length === 0 ? EVERYWHERE : boxes.reduce(boxUnion)
    this.plainTypes =
      terms.length === 1 && terms[0].region?.length === 1 && terms[0].residual === TRUE ? terms[0].types : undefined
  }

  /** Takes a cached cell's matches of `types`. */
  add(cell: Cell, types: TypeSet, watermark: Watermark): void {
    const { inner, crossing, coarseCrossing } = cell
    const cellFilter = this.begin(cell.types, types, watermark)
    const window = new CoarseWindow(this.box, this.layout.grid.box(cell.key))
    this.scanned.push({ inner, bounds: inner.scan(cellFilter, window) })
    this.addLoose(inner.appended, cellFilter)
    for (let i = 0; i < crossing.length; i++)
      if (window.mayMeet(coarseCrossing[i])) this.addCrossing(crossing[i], cellFilter)
  }

  /** The same for a cell that was just fetched. */
  addFetched(content: CellContent, types: TypeSet, watermark: Watermark): void {
    const cellFilter = this.begin(content.types, types, watermark)
    this.addLoose(content.inner, cellFilter)
    for (const record of content.crossing) this.addCrossing(record, cellFilter)
  }

  /**
   * Finishes testing the cells added so far, as they were when they were added. Call it before `selected`. It returns a
   * promise only if it had to pause.
   */
  evaluate(job: Job): Promise<void> | undefined {
    return job.isDue ? job.pause() : undefined
  }

  /** The matches in the cells added so far. */
  selected(): Selected {
    const crossing = distinct(this.crossing)
    const scanned = [...this.scanned]
    const rest = this.loose.concat(crossing)
    const each = <Item>(ofSlot: (inner: InnerRecords, slot: number) => Item, items: Item[]): Item[] => {
      for (const { inner, bounds } of scanned) {
        for (let i = 0; i < bounds.length; i += 2)
          for (let slot = bounds[i]; slot < bounds[i + 1]; slot++) items.push(ofSlot(inner, slot))
      }
      return items
    }
    let made: FeatureRecord[] | undefined
    const records = (): FeatureRecord[] => (made ??= each((inner, slot) => inner.recordAt(slot), rest.slice()))
    const runs = new Runs()
    // Cells read at different times may each hold a feature that moved between them.
    if (
      this.cells > 1 &&
      !isSettled(this.watermark) &&
      repeatsIn(
        each(
          (inner, slot) => inner.ids[slot],
          rest.map(({ id }) => id)
        )
      ).length > 0
    ) {
      runs.addRecords((made = distinct(records())))
    } else {
      runs.addRecords(rest)
      for (const { inner, bounds } of scanned)
        for (let i = 0; i < bounds.length; i += 2) runs.add(inner.pack, bounds[i], bounds[i + 1])
    }
    return { runs, records, crossing: crossing.map(({ id }) => id) }
  }

  private begin(held: TypeSet, wanted: TypeSet, watermark: Watermark): CellFilter {
    const {
      box,
      plainTypes,
      layout: { hierarchy }
    } = this
    this.watermark = joinWatermarks(this.watermark, watermark)
    this.cells++
    const isPlain = plainTypes !== undefined && hierarchy.subsumes(plainTypes, wanted)
    return {
      box,
      isPlain,
      wantsType: hierarchy.subsumes(wanted, held) ? undefined : type => hierarchy.has(wanted, type),
      matches: isPlain ? record => recordIntersectsBox(record, box) : this.matches
    }
  }

  private addLoose(records: readonly FeatureRecord[], { wantsType, matches }: CellFilter): void {
    for (const record of records) if (wantsType?.(record.type) !== false && matches(record)) this.loose.push(record)
  }

  private addCrossing(record: FeatureRecord, { box, isPlain, wantsType, matches }: CellFilter): void {
    if (wantsType?.(record.type) === false) return
    const { tested } = this
    const verdict = envelopeVerdict(record, box)
    if (verdict === false) return
    if (!isPlain || verdict === undefined) {
      // A large feature lies in many of the cells and is expensive to test, so it is tested only once.
      if ((record.byteLength > LARGE_BYTES && tested.size === tested.add(record).size) || !matches(record)) return
    }
    this.crossing.push(record)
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
