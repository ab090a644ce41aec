import { decodeId, encodeId } from '../../model/feature/feature.js'
import { compileFilterWithoutMatrix } from '../../model/filter/evaluate.js'
import { type Expression, and } from '../../model/filter/expression.js'
import { termsOf } from '../../model/filter/terms.js'
import { type Box, WORLD, boxUnion } from '../../model/geometry/box.js'
import { MAX_DISTANCE_METERS, circleBoxes } from '../../model/geometry/sphere.js'
import { type CellGroup, type Layout, cellsOf, planCells } from '../../model/grid/cells.js'
import { pageOf } from '../../model/query/page.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError, isOutOfReach } from '../../runtime/errors.js'
import type { Answer, Query, Strategy, Trace } from '../api.js'
import { checkArgument } from '../app-boundary.js'
import { featureOf, filterOf } from '../conditions.js'
import type { Link } from '../connection/link.js'
import type { Replica } from './replica.js'
import { ShippingPolicy, ship } from './shipping.js'
import type * as model from '../../model/query/source.js'

const MAX_PAGE_FEATURES = 10_000

/** The state of one `query` call. */
interface Execution {
  replica: Replica
  layout: Layout
  strategy: Strategy
  isFiltered: boolean
  signal?: AbortSignal
  /** For each cell, whether it was cached when the call first needed it. */
  cells: Map<number, boolean>
  shipped?: Trace['shipped']
}

/**
 * Answers the app's queries, either from cached and fetched cells or by shipping the query to the peer. If one way
 * cannot reach the data, it tries the other.
 */
export class QueryExecutor {
  private readonly shippingPolicy = new ShippingPolicy()

  constructor(
    private readonly link: Link,
    private readonly clock: Clock
  ) {}

  async query<Properties>(replica: Replica, collection: string, request: Query): Promise<Answer<Properties>> {
    const layout = replica.layouts.of(collection)
    const filter = filterOf(request, layout.collection, [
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
    } = request
    const after = request.after === undefined ? undefined : decodeId(request.after)
    for (const count of [limit, nearest ?? 1]) {
      checkArgument(
        Number.isInteger(count) && count > 0 && count <= MAX_PAGE_FEATURES,
        `limit and nearest must be whole numbers from 1 to ${MAX_PAGE_FEATURES}.`
      )
    }
    checkArgument(
      request.after === undefined || (after !== undefined && nearest === undefined),
      'after must be the next of an earlier answer.'
    )
    checkArgument(maxAgeMs === undefined || maxAgeMs >= 0, 'maxAgeMs must be 0 or more.')
    const query: model.Query = {
      collection,
      filter,
      limit: Math.min(limit, nearest ?? limit),
      after,
      freshness: { maxAgeMs },
      allowPartial,
      explain
    }
    const strategy = explain === true ? 'ship' : (request.strategy ?? 'auto')
    const execution: Execution = {
      replica,
      layout,
      strategy,
      isFiltered: request.filter !== undefined,
      signal,
      cells: new Map()
    }
    const { records, more, matched, ageMs, isStale, missing } = await (nearest === undefined
      ? this.answer(query, execution)
      : this.answerNearest(query, { center: near!, radiusMeters }, execution))
    if (missing.length > 0 && allowPartial !== true)
      throw this.link.error ?? new DiscoError('unavailable', 'The peer cannot reach the data.')
    const boxes = (wasHeld: boolean): Box[] =>
      [...execution.cells].flatMap(([key, held]) => (held === wasHeld ? [layout.grid.box(key)] : []))
    return {
      type: 'FeatureCollection',
      features: records.map(featureOf<Properties>),
      numberMatched: matched,
      next: more ? encodeId(records.at(-1)!.id) : undefined,
      isComplete: missing.length === 0,
      missing,
      ageMs,
      isStale,
      trace: { probe: boxes(true), remainder: boxes(false), shipped: execution.shipped }
    }
  }

  /** Answers from cells. Those that are not cached and cannot be fetched are listed as `missing`. */
  fromCells(replica: Replica, query: model.Query, signal?: AbortSignal): Promise<model.Answer> {
    const regions = regionsOf(query.filter, replica.layouts.of(query.collection))
    if (regions.length > 0) {
      // Two regions are usually a box split at the antimeridian. Their union would be centred across the world.
      const [west, south, east, north] = regions.length === 2 ? regions[0] : regions.reduce(boxUnion)
      replica.movement.moveTo([(west + east) / 2, (south + north) / 2])
    }
    return replica.coordinator.query({ ...query, allowPartial: true }, signal).finally(() => replica.trim())
  }

  private async answer(query: model.Query, execution: Execution): Promise<model.Answer> {
    const { replica, layout } = execution
    const fromCells = (): Promise<model.Answer> => {
      const groups = this.plan(query.filter, layout)
      if (groups === undefined) return Promise.resolve(this.fromAnyCachedCells(query, execution))
      this.noteCells(groups, execution)
      return this.fromCells(replica, query, execution.signal)
    }
    if (!this.prefersCells(query.filter, query.limit, execution)) return this.shipOrElse(query, execution, fromCells)
    const answer = fromCells()
    if ((await answer).trace.cache === 'bypass') execution.shipped = { cache: 'bypass' }
    return this.orElseShip(answer, query, execution)
  }

  private answerNearest(query: model.Query, nearest: model.Circle, execution: Execution): Promise<model.Answer> {
    const { replica, layout, signal } = execution
    const fromCells = async (): Promise<model.Answer> => {
      if (compileFilterWithoutMatrix(query.filter, layout.collection) === undefined)
        return {
          ...this.fromAnyCachedCells(query, execution),
          missing: circleBoxes(nearest.center, nearest.radiusMeters)
        }
      replica.movement.moveTo(nearest.center)
      const onCells = (groups: readonly CellGroup[]): void => this.noteCells(cellsOf(groups), execution)
      const answer = await replica.coordinator
        .query({ ...query, nearest, allowPartial: true }, signal, onCells)
        .finally(() => replica.trim())
      if (answer.trace.cache === 'bypass' && answer.missing.length === 0) execution.shipped = { cache: 'bypass' }
      return answer
    }
    const firstCircle: Expression = {
      op: 'near',
      center: nearest.center,
      radiusMeters: Math.min(nearest.radiusMeters, (layout.grid.cellDegrees / 360) * MAX_DISTANCE_METERS)
    }
    return this.prefersCells(and([query.filter, firstCircle]), query.limit, execution)
      ? this.orElseShip(fromCells(), { ...query, nearest }, execution)
      : this.shipOrElse({ ...query, nearest }, execution, fromCells)
  }

  /**
   * A peer that is cut off from the source refuses to send cells, but may still answer a shipped query from its cache.
   */
  private async orElseShip(
    fromCells: Promise<model.Answer>,
    query: model.Query,
    execution: Execution
  ): Promise<model.Answer> {
    const answer = await fromCells
    return answer.missing.length === 0
      ? answer
      : this.shipOrElse({ ...query, allowPartial: false }, execution, () => fromCells)
  }

  /** Records for the answer's trace which of the cells are cached. */
  private noteCells(wanted: ReturnType<typeof cellsOf>, { replica, layout, cells }: Execution): void {
    for (const [key, types] of wanted)
      if (!cells.has(key)) cells.set(key, replica.cache.holds(layout.collection.id, key, types))
  }

  /** The cells that the filter needs, or `undefined` if the client cannot evaluate it from cells. */
  private plan(filter: Expression, layout: Layout): ReturnType<typeof cellsOf> | undefined {
    const groups = compileFilterWithoutMatrix(filter, layout.collection) && planCells(filter, layout)
    return groups && cellsOf(groups)
  }

  private prefersCells(
    filter: Expression,
    limit: number,
    { replica, layout, strategy, isFiltered }: Execution
  ): boolean {
    const cells = this.plan(filter, layout)
    if (cells === undefined || strategy !== 'auto') return cells !== undefined && strategy === 'cells'
    const collection = layout.collection.id
    const absent = cells.filter(([key, types]) => !replica.cache.holds(collection, key, types))
    return this.shippingPolicy.shouldFetchCells({ layout, cells, absent, limit, isFiltered })
  }

  private async shipOrElse(
    query: model.Query,
    execution: Execution,
    fallback: () => Promise<model.Answer>
  ): Promise<model.Answer> {
    try {
      const answer = await ship(this.link, query, execution.signal)
      execution.shipped = { cache: answer.trace.cache, plan: answer.plan }
      return answer
    } catch (error) {
      if (!isOutOfReach(error)) throw error
      const answer = await fallback()
      if (answer.missing.length > 0 && query.allowPartial === undefined) throw error
      return answer
    }
  }

  /** The last resort for a query that must be shipped and cannot be: the matches among whatever is cached. */
  private fromAnyCachedCells(query: model.Query, { replica: { cache }, layout }: Execution): model.Answer {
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
