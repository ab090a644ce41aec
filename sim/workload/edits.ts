import type { Write } from '../../model/change/write.js'
import type { FeatureId, Geometry } from '../../model/feature/feature.js'
import type { Point } from '../../model/geometry/box.js'
import { Grid } from '../../model/grid/grid.js'
import type { Random } from '../../runtime/random.js'
import { between, pick, pickSeveral } from '../engine/random.js'
import type { ChangingDatabase } from './data/changing-database.js'
import type { Dataset } from './data/dataset.js'
import { offsetByMeters, scatterAround } from './positions.js'

/** Most edits go to a few features, so that one feature's changes race each other. */
const HOT_FEATURES = 40
const HOT_SHARE = 0.85
const STEP_METERS = 200

export interface Edit {
  /**
   * The batch writes this number to the property `edit` exactly once, so that the history shows how often it was
   * applied.
   */
  serial: number
  writes: Write[]
  /** Where its effect can be seen. */
  place: Point
}

/** Makes up inserts, deletes, moves, retypes and property changes. A deleted id comes back, anywhere. */
export class Edits {
  private readonly hotIds: FeatureId[]
  private readonly grid: Grid
  private lastSerial = 0

  constructor(
    private readonly random: Random,
    private readonly dataset: Dataset,
    private readonly database: ChangingDatabase
  ) {
    this.hotIds = pickSeveral(random, dataset.records, HOT_FEATURES).map(({ id }) => id)
    this.grid = new Grid(dataset.collection.gridLevel)
  }

  next(): Edit {
    const {
      random,
      dataset: {
        records,
        places,
        collection: { id: collection, typeProperty }
      }
    } = this
    const serial = ++this.lastSerial
    const id = random() < HOT_SHARE ? pick(random, this.hotIds) : pick(random, records).id
    const current = this.database.feature(id)
    const [x, y] = current?.envelope ?? pick(random, places)
    const here: Point = [x, y]
    const there = scatterAround(random, random() < 0.1 ? pick(random, places) : here, STEP_METERS)
    const retyped = { edit: serial, [typeProperty]: pick(random, records).type }
    const update = { op: 'update' as const, collection, id: String(id), properties: { edit: serial } }
    const create = (newId?: FeatureId): Write => ({
      op: 'create',
      collection,
      id: newId,
      geometry: this.shapeAt(there),
      properties: retyped
    })
    const remove: Write = { op: 'delete', collection, id: String(id) }
    const kind = random()
    if (current === undefined || kind < 0.04)
      return { serial, place: there, writes: [create(current === undefined ? id : undefined)] }
    if (kind < 0.1) return { serial, place: here, writes: [update, remove] }
    if (kind < 0.16) return { serial, place: there, writes: [remove, create(id)] }
    if (kind < 0.5) return { serial, place: there, writes: [{ ...update, geometry: this.shapeAt(there) }] }
    if (kind < 0.58)
      return { serial, place: there, writes: [{ ...update, geometry: this.shapeAt(there), properties: retyped }] }
    if (kind < 0.7) return { serial, place: here, writes: [{ ...update, properties: retyped }] }
    return { serial, place: here, writes: [{ ...update, add: { visits: 1 } }] }
  }

  private shapeAt(place: Point): Geometry | null {
    const { random, grid } = this
    const kind = random()
    const [west, south] = grid.box(grid.cellAt(...place))
    const at = (east: number, north: number): number[] => [...offsetByMeters(place, east, north)]
    const side = between(random, 10, 300)
    if (kind < 0.03) return null
    if (kind < 0.1) return { type: 'Point', coordinates: [west, pick(random, [south, place[1]])] }
    if (kind < 0.25) return { type: 'LineString', coordinates: [at(0, 0), at(side, between(random, -side, side))] }
    if (kind < 0.35) return { type: 'Polygon', coordinates: [[at(0, 0), at(side, 0), at(0, side), at(0, 0)]] }
    return { type: 'Point', coordinates: [...place] }
  }
}
