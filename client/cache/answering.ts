import { decodeId, encodeId } from '../../model/feature/feature.js'
import { compileFilterWithoutMatrix } from '../../model/filter/evaluate.js'
import { type Expression, and } from '../../model/filter/expression.js'
import { termsOf } from '../../model/filter/terms.js'
import { type Box, WORLD, boxUnion } from '../../model/geometry/box.js'
import { MAX_DISTANCE_METERS } from '../../model/geometry/sphere.js'
import { type Layout, cellsOf, planCells } from '../../model/grid/cells.js'
import { nearestAnswer } from '../../model/query/nearest.js'
import { pageOf } from '../../model/query/page.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError, isOutOfReach } from '../../runtime/errors.js'
import type { Answer, Query, Strategy, Trace } from '../api.js'
import { check } from '../calls.js'
import { featureOf, filterOf } from '../conditions.js'
import type { Link } from '../connection/link.js'
import type { Replica } from './replica.js'
import { Rents, ship } from './shipping.js'
import type * as model from '../../model/query/source.js'

const MAX_PAGE_FEATURES = 10_000

interface Run {
  replica: Replica
  layout: Layout
  strategy: Strategy
  isFiltered: boolean
  signal?: AbortSignal
  /** Whether each cell was held when first needed. */
  cells: Map<number, boolean>
  shipped?: Trace['shipped']
}

/** Answers a query from cells or by shipping it, and falls back on the other way when one is cut off. */
export class Answering {
  private readonly rents = new Rents()

  constructor(
    private readonly link: Link,
    private readonly clock: Clock
  ) {}

  async query<Properties>(replica: Replica, collection: string, asked: Query): Promise<Answer<Properties>> {
    const layout = replica.layouts.of(collection)
    const filter = filterOf(asked, layout.collection, [
      'nearest',
      'limit',
      'after',
      'maxAgeMs',
      'allowPartial',
      'explain'
    ])
    const {
      near,
      nearest,
      radiusMeters = MAX_DISTANCE_METERS,
      limit = MAX_PAGE_FEATURES,
      maxAgeMs,
      allowPartial,
      explain,
      signal
    } = asked
    const after = asked.after === undefined ? undefined : decodeId(asked.after)
    for (const count of [limit, nearest ?? 1]) {
      check(
        Number.isInteger(count) && count > 0 && count <= MAX_PAGE_FEATURES,
        `limit and nearest must be whole numbers from 1 to ${MAX_PAGE_FEATURES}.`
      )
    }
    check(
      asked.after === undefined || (after !== undefined && nearest === undefined),
      'after must be the next of an earlier answer.'
    )
    check(maxAgeMs === undefined || maxAgeMs >= 0, 'maxAgeMs must be 0 or more.')
    const query: model.Query = {
      collection,
      filter,
      limit: Math.min(limit, nearest ?? limit),
      after,
      freshness: { maxAgeMs },
      allowPartial,
      explain
    }
    const strategy = explain === true ? 'ship' : (asked.strategy ?? 'auto')
    const run: Run = { replica, layout, strategy, isFiltered: asked.filter !== undefined, signal, cells: new Map() }
    const { records, more, matched, ageMs, isStale, missing } = await (nearest === undefined
      ? this.answer(query, run)
      : this.search(query, near!, radiusMeters, run))
    if (missing.length > 0 && allowPartial !== true)
      throw this.link.error ?? new DiscoError('unavailable', 'The peer cannot reach the data.')
    const boxes = (wasHeld: boolean): Box[] =>
      [...run.cells].flatMap(([key, held]) => (held === wasHeld ? [layout.grid.box(key)] : []))
    return {
      type: 'FeatureCollection',
      features: records.map(featureOf<Properties>),
      numberMatched: matched,
      next: more ? encodeId(records.at(-1)!.id) : undefined,
      isComplete: missing.length === 0,
      missing,
      ageMs,
      isStale,
      trace: { probe: boxes(true), remainder: boxes(false), shipped: run.shipped }
    }
  }

  /** As far as the cells allow, with what they lack named as missing. */
  fromCells(replica: Replica, query: model.Query, signal?: AbortSignal): Promise<model.Answer> {
    const regions = regionsOf(query.filter, replica.layouts.of(query.collection))
    if (regions.length > 0) {
      const [west, south, east, north] = regions.length === 2 ? regions[0] : regions.reduce(boxUnion)
      replica.heading.moveTo([(west + east) / 2, (south + north) / 2])
    }
    return replica.coordinator.query({ ...query, allowPartial: true }, signal).finally(() => replica.trim())
  }

  private async answer(query: model.Query, run: Run): Promise<model.Answer> {
    const { replica, layout, cells } = run
    const fromCells = (): Promise<model.Answer> => {
      const groups = this.plan(query.filter, layout)
      if (groups === undefined) return Promise.resolve(this.fromLeftovers(query, run))
      for (const [key, types] of groups)
        if (!cells.has(key)) cells.set(key, replica.cache.holds(query.collection, key, types))
      return this.fromCells(replica, query, run.signal)
    }
    if (!this.prefersCells(query.filter, query.limit, run)) return this.shipOrElse(query, [], run, fromCells)
    const answer = await fromCells()
    if (answer.trace.cache === 'bypass') run.shipped = { cache: 'bypass' }
    // A peer that is cut off from the source hands out no cells, but may still answer from those it has.
    return answer.missing.length === 0
      ? answer
      : this.shipOrElse({ ...query, allowPartial: false }, [], run, () => Promise.resolve(answer))
  }

  private search(
    query: model.Query,
    center: NonNullable<Query['near']>,
    radiusMeters: number,
    run: Run
  ): Promise<model.Answer> {
    const { collection, grid } = run.layout
    const fromCells = (): Promise<model.Answer> =>
      nearestAnswer({ query: step => this.answer(step, run) }, query, { collection, center, radiusMeters }, run.signal)
    const firstCircle: Expression = {
      op: 'near',
      center,
      radiusMeters: Math.min(radiusMeters, (grid.cellDegrees / 360) * MAX_DISTANCE_METERS)
    }
    return this.prefersCells(and([query.filter, firstCircle]), query.limit, run)
      ? fromCells()
      : this.shipOrElse(query, [...center, radiusMeters], run, fromCells)
  }

  private plan(filter: Expression, layout: Layout): ReturnType<typeof cellsOf> | undefined {
    const groups = compileFilterWithoutMatrix(filter, layout.collection) && planCells(filter, layout)
    return groups && cellsOf(groups)
  }

  private prefersCells(filter: Expression, limit: number, { replica, layout, strategy, isFiltered }: Run): boolean {
    const cells = this.plan(filter, layout)
    if (cells === undefined || strategy !== 'auto') return cells !== undefined && strategy === 'cells'
    const collection = layout.collection.id
    const absent = cells.filter(([key, types]) => !replica.cache.holds(collection, key, types))
    return this.rents.areCellsCheaper({ collection, cells, absent, limit, isFiltered })
  }

  private async shipOrElse(
    query: model.Query,
    nearest: number[],
    run: Run,
    otherwise: () => Promise<model.Answer>
  ): Promise<model.Answer> {
    try {
      const answer = await ship(this.link, query, nearest, run.signal)
      run.shipped = { cache: answer.trace.cache, plan: answer.plan }
      return answer
    } catch (error) {
      if (!isOutOfReach(error)) throw error
      const answer = await otherwise()
      if (answer.missing.length > 0 && query.allowPartial === undefined) throw error
      return answer
    }
  }

  /** The matches among whatever is cached, for a query that no cells can answer in full. */
  private fromLeftovers(query: model.Query, { replica: { cache }, layout }: Run): model.Answer {
    const matches = compileFilterWithoutMatrix(query.filter, layout.collection)
    const held = cache.getDesc().find(({ collection }) => collection === query.collection)
    const { records, watermark } = cache.read(held ?? { collection: query.collection, groups: [] })
    const ageMs = Math.max(0, this.clock.now() - watermark.asOfMs)
    const found =
      matches === undefined || ageMs > (query.freshness?.maxAgeMs ?? Infinity) ? [] : records.filter(matches)
    const isStale = found.length > 0
    return {
      ...pageOf(found, query),
      ageMs: isStale ? ageMs : 0,
      isStale,
      missing: regionsOf(query.filter, layout),
      trace: { cache: 'bypass', fetched: 0, hops: [] }
    }
  }
}

export function regionsOf(filter: Expression, { hierarchy }: Layout): Box[] {
  return termsOf(filter, hierarchy).flatMap(({ region }) => region ?? [WORLD])
}
