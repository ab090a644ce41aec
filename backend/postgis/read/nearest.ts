/**
 * Finds the nearest features by a table's spatial index, all in one snapshot.
 *
 * The index orders by distance on the map, so its first rows give only a bound on the distances on the sphere. The
 * answer lies in the circle of that bound, but the box of a large circle can hold a continent that the circle only
 * grazes. So a few rows are probed in each box. They lower the bound, and a box that holds more is cut into smaller
 * ones, of which those outside the circle are dropped.
 */
import type { FeatureRecord } from '../../../model/feature/record.js'
import { type Box, type Point, WORLD, boxIntersection, boxUnion } from '../../../model/geometry/box.js'
import { MAX_DISTANCE_METERS, circleBoxes, isInWorld } from '../../../model/geometry/sphere.js'
import type { NearestQuery } from '../../../model/query/source.js'
import { widened } from '../catalog/projection.js'
import { type Row, inSnapshot, isGeometryFault, planOf } from '../database.js'
import { ALWAYS, type Bounds, NEVER, type Sql, allOf, isExact, joined, sql } from '../sql.js'
import { boxDistanceMeters, nearestInBox } from './box-distance.js'
import { circleBounds, onServed } from './geometry-tests.js'
import { type Candidate, NearestCandidates } from './nearest-candidates.js'
import { storedColumns } from './records.js'
import { regionBounds, searchKeys } from './region.js'
import { type ReadContext, Scanner } from './scanner.js'
import { LON_LAT, isLonLat } from './shape.js'

/** Where each value stands in a row of `NearestSearch.columns`. The envelope takes four places. */
const [KEY, IS_SURE, ENVELOPE, EXTRA] = [0, 1, 2, 6]
const SPARE_ROWS = 8
/** Rows are taken in the index's order up to this many, while the filter rejects them. */
const MAX_SEED_ROWS = 50_000
const PROBED_ROWS = 16
const BOXES_PER_ROUND = 48
const MAX_ROUNDS = 24
/** A crowded box is cut into this many columns and rows. */
const CUTS = 4
/** Stored envelopes have single precision, so the index cannot tell much smaller boxes apart. */
const LEAST_BOX_DEGREES = 1e-4
/** Cutting boxes does not get rid of rows in the circle that the filter rejects, so it ends after this many. */
const MAX_REJECTED_ROWS = 400

/**
 * As `Source.nearest`. It gives `undefined` if PostGIS fails on a geometry, which only a plain query can work round.
 */
export async function nearestByIndex(context: ReadContext, query: NearestQuery): Promise<FeatureRecord[] | undefined> {
  if (query.count < 1) return []
  const scanner = new Scanner(context)
  const bounds = await scanner.bounds(query.filter)
  if (bounds.may === NEVER) return []
  try {
    return await inSnapshot(context.run, () => new NearestSearch(context, scanner, query, bounds).run())
  } catch (error) {
    if (!isGeometryFault(error)) throw error
    await context.run(sql`ROLLBACK`)
    return undefined
  }
}

class NearestSearch {
  private readonly candidates: NearestCandidates
  /** Boxes that are not worth cutting further. */
  private readonly dense: Box[] = []
  private rejectedRows = 0

  constructor(
    private readonly context: ReadContext,
    scanner: Scanner,
    private readonly query: NearestQuery,
    private readonly bounds: Bounds
  ) {
    this.candidates = new NearestCandidates(context, scanner, query)
  }

  async run(): Promise<FeatureRecord[]> {
    const { candidates } = this
    if (await this.seed(this.query.center)) return candidates.answer()
    const open = await this.narrow(circleBoxes(this.query.center, candidates.boundMeters))
    if (open.length > 0) {
      // Probes find few matches of a selective filter, and the nearest may lie where the map makes them look far.
      const start = nearestInBox(this.query.center, open[0])
      if (String(start) !== String(this.query.center)) await this.seed(start)
    }
    await this.readWhole(this.inCircle([...open, ...this.dense]))
    return candidates.answer()
  }

  /** Takes rows in the index's order from a point, until there is a bound. Returns whether that settles the answer. */
  private async seed(from: Point): Promise<boolean> {
    const { table } = this.context
    const { column } = table.placement
    const { center, count, radiusMeters = Infinity } = this.query
    const { candidates } = this
    const within =
      radiusMeters < MAX_DISTANCE_METERS
        ? regionBounds(table.placement, circleBoxes(center, radiusMeters), false).may
        : ALWAYS
    for (let limit = count + SPARE_ROWS; ; limit *= 4) {
      let read = 0
      let last: Candidate | undefined
      const rows = sql`(SELECT ${storedColumns(table)} FROM ${table.name} t WHERE ${allOf([this.bounds.may, within])}
        ORDER BY ${this.indexOrder(from)} LIMIT ${limit}) t`
      await this.each(sql`SELECT ${this.columns} FROM ${rows}, ${this.envelope}`, row => {
        read++
        last = this.candidateOf(row)
        if (last !== undefined) candidates.add(last)
      })
      await candidates.tighten()
      if (read < limit) return true
      // A geography's index orders points by their true distance, give or take its rounding.
      const isTrueOrder = column.isGeography && column.hasOnlySinglePoints && column.declaredSrid === LON_LAT
      if (
        isTrueOrder &&
        from === center &&
        last !== undefined &&
        last.leastMeters > 1.00001 * candidates.boundMeters + 2
      )
        return true
      if (candidates.isFull || limit > MAX_SEED_ROWS || isExact(this.bounds)) return false
    }
  }

  /** Probes and cuts boxes, nearest first, while that pays. Returns those that are still open. */
  private async narrow(circle: Box[]): Promise<Box[]> {
    const { run, table, limits } = this.context
    // A probe must stop after a few rows, which only a plain index scan does.
    await run(sql`SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true)`)
    const plan = await planOf(
      run,
      sql`SELECT FROM ${table.name} t ORDER BY ${this.indexOrder(this.query.center)} LIMIT 1`
    )
    const [x, y] = this.query.center
    const isIndexed =
      plan.json.includes('"Order By"') &&
      !plan.json.includes('"Seq Scan"') &&
      searchKeys(table.placement, [x, y, x, y]) !== undefined
    let open = this.inCircle(circle)
    for (let round = 0; isIndexed && open.length > 0 && this.rejectedRows < MAX_REJECTED_ROWS; round++) {
      if (round === MAX_ROUNDS) {
        limits.reached('backend.nearestRounds')
        break
      }
      // The circle's own box mostly holds few more rows than the answer.
      const limit = round === 0 ? 4 * PROBED_ROWS + 2 * this.query.count : PROBED_ROWS + (this.query.count >> 3)
      const pieces = await this.probe(open.slice(0, BOXES_PER_ROUND), limit)
      await this.candidates.tighten()
      open = this.inCircle([...pieces, ...open.slice(BOXES_PER_ROUND)])
    }
    if (open.length + this.dense.length > 0)
      await run(sql`SET LOCAL enable_seqscan TO DEFAULT; SET LOCAL enable_bitmapscan TO DEFAULT`)
    return open
  }

  /** Reads up to `limit` rows in each box, matches or not. Returns the pieces of the boxes that hold more. */
  private async probe(boxes: Box[], limit: number): Promise<Box[]> {
    const { table } = this.context
    const { placement } = table
    const keys = boxes.map(box => searchKeys(placement, box))
    const values = keys.flatMap((each = [], i) => each.map(key => sql`(${i}::int, ${key})`))
    const found = boxes.map(() => ({ count: 0, envelopes: [] as Box[] }))
    const statement = sql`SELECT ${this.columns}, probe.place, ${this.bounds.may}
      FROM (VALUES ${joined(values)}) probe (place, key),
        LATERAL (SELECT ${storedColumns(table)} FROM ${table.name} t WHERE ${placement.column.stored} && probe.key
          LIMIT ${limit}) t,
        ${this.envelope}`
    if (values.length > 0)
      await this.each(statement, row => {
        const inBox = found[Number(row[EXTRA])]
        const candidate = this.candidateOf(row)
        inBox.count++
        if (candidate === undefined) return
        inBox.envelopes.push(candidate.envelope)
        if (row[EXTRA + 1] === 't') this.candidates.add(candidate)
        else if (candidate.leastMeters <= this.candidates.boundMeters) this.rejectedRows++
      })
    return boxes.flatMap((box, i) =>
      keys[i] !== undefined && found[i].count < limit ? [] : this.cut(box, found[i].envelopes)
    )
  }

  /**
   * The pieces of a crowded box, given the envelopes of some rows in it. What cutting cannot thin out goes to `dense`.
   */
  private cut(box: Box, envelopes: Box[]): Box[] {
    const [west, south, east, north] = box
    const size = sizeOf(box)
    if (size <= LEAST_BOX_DEGREES || 2 * envelopes.filter(each => sizeOf(each) >= size).length > envelopes.length) {
      this.dense.push(box)
      return []
    }
    const spot = envelopes.length > 0 ? envelopes.reduce(boxUnion) : WORLD
    const pile = sizeOf(spot) === 0 ? boxIntersection(spot, box) : null
    if (pile !== null) {
      // Many features on one spot would crowd every piece down to the smallest, so the spot is cut out at once.
      const hole = boxIntersection(widened(pile, LEAST_BOX_DEGREES, LEAST_BOX_DEGREES), box)!
      this.dense.push(hole)
      const around: Box[] = [
        [west, south, hole[0], north],
        [hole[2], south, east, north],
        [hole[0], south, hole[2], hole[1]],
        [hole[0], hole[3], hole[2], north]
      ]
      return around.filter(piece => piece[0] < piece[2] && piece[1] < piece[3])
    }
    const step = (from: number, to: number, i: number): number => (i === CUTS ? to : from + ((to - from) * i) / CUTS)
    return Array.from({ length: CUTS * CUTS }, (_, i): Box => {
      const [column, row] = [i % CUTS, Math.floor(i / CUTS)]
      return [
        step(west, east, column),
        step(south, north, row),
        step(west, east, column + 1),
        step(south, north, row + 1)
      ]
    })
  }

  /** Takes every candidate that is in the boxes and the circle. Of sure matches on one spot, the lowest ids suffice. */
  private async readWhole(boxes: Box[]): Promise<void> {
    if (boxes.length === 0) return
    const { name, key, placement } = this.context.table
    const { center, count } = this.query
    const condition = allOf([
      regionBounds(placement, boxes, false).may,
      this.bounds.may,
      circleBounds(placement, center, this.candidates.boundMeters).may
    ])
    const statement = sql`SELECT key, sure, w, s, e, n FROM (
        SELECT *, row_number() OVER (PARTITION BY w, s, e, n, sure ORDER BY place) AS rank
        FROM (SELECT ${this.columns}, ${key.order} FROM ${name} t, ${this.envelope} WHERE ${condition})
          rows (key, sure, w, s, e, n, place)) ranked
      WHERE rank <= ${count} OR sure IS NOT TRUE OR w < e OR s < n`
    await this.each(statement, row => {
      const candidate = this.candidateOf(row)
      if (candidate !== undefined) this.candidates.add(candidate)
    })
  }

  /** The parts of the boxes that may lie within the bound, nearest first. */
  private inCircle(boxes: Box[]): Box[] {
    const { center } = this.query
    const { boundMeters } = this.candidates
    return circleBoxes(center, boundMeters)
      .flatMap(outer => boxes.map(box => boxIntersection(box, outer)))
      .filter(box => box !== null)
      .map(box => ({ box, meters: boxDistanceMeters(center, box).least }))
      .filter(({ meters }) => meters <= boundMeters)
      .sort((a, b) => a.meters - b.meters)
      .map(({ box }) => box)
  }

  /** `undefined` for a row with no geometry in the world. */
  private candidateOf(row: Row): Candidate | undefined {
    if (row[ENVELOPE] === null) return undefined
    const whole = row.slice(ENVELOPE, EXTRA).map(Number) as unknown as Box
    const envelope = whole.every(Number.isFinite) ? boxIntersection(whole, WORLD) : null
    if (envelope === null) return undefined
    const { least, most } = boxDistanceMeters(this.query.center, envelope)
    const isKnown = row[IS_SURE] === 't' && sizeOf(whole) === 0 && isInWorld(whole[0], whole[1])
    return { key: row[KEY]!, envelope, leastMeters: least, mostMeters: isKnown ? most : undefined }
  }

  private async each(statement: Sql, visit: (row: Row) => void): Promise<void> {
    const { run, job } = this.context
    await run(statement, async rows => {
      rows.forEach(visit)
      if (job.isDue) await job.pause()
    })
  }

  /**
   * What the index can order by. For a geometry it is the distance of envelopes, which takes any SRID and any shape.
   */
  private indexOrder([x, y]: Point): Sql {
    const { column, areas, writtenSrid } = this.context.table.placement
    if (column.isGeography)
      return sql`${column.stored} <-> ST_SetSRID(ST_Point(${x}, ${y}), ${writtenSrid}::int)::geography`
    if (isLonLat(writtenSrid)) return sql`${column.stored} <#> ST_Point(${x}, ${y})`
    const area = areas.get(writtenSrid)
    if (area === undefined) return onServed(this.context.table.placement, g => sql`${g} <#> ST_Point(${x}, ${y})`)
    const [nearX, nearY] = nearestInBox([x, y], area.lonLat)
    return sql`${column.stored} <#> ST_Transform(ST_SetSRID(ST_Point(${nearX}, ${nearY}), 4326), ${writtenSrid}::int)`
  }

  /** Needs `envelope` among the tables. Sure means a match that is a single point, whose envelope tells all. */
  private get columns(): Sql {
    const { key, placement } = this.context.table
    const { hasOnlySinglePoints, planar } = placement.column
    const isSure = allOf([this.bounds.must, hasOnlySinglePoints ? ALWAYS : sql`GeometryType(${planar}) = 'POINT'`])
    return sql`${key.text}, ${isSure}, ST_XMin(envelope.box), ST_YMin(envelope.box),
      ST_XMax(envelope.box), ST_YMax(envelope.box)`
  }

  private get envelope(): Sql {
    return sql`LATERAL (SELECT ${onServed(this.context.table.placement, g => sql`${g}::box3d`)} AS box OFFSET 0)
      envelope`
  }
}

function sizeOf([west, south, east, north]: Box): number {
  return Math.max(east - west, north - south)
}
