import { type Box, type Point, WORLD, boxIntersection, envelopeOf } from '../../../model/geometry/box.js'
import { type Run, tryGeometry } from '../database.js'
import { LON_LAT, type TrustedArea } from '../read/shape.js'
import { sql } from '../sql.js'

/** How far a point may move on its way into a projection and back. */
export const ROUND_TRIP_DEGREES = 5e-5
const LATTICE_SIDE = 25
/**
 * Margins round the data for future rows, as multiples of the data's size. The first within which the projection is one
 * to one is used.
 */
const MARGINS = [2, 0.2, 0.001]

/** Call inside a transaction. Returns `undefined` if the projection folds or fails somewhere within the extent. */
export async function findTrustedArea(run: Run, srid: number, extent: Box): Promise<TrustedArea | undefined> {
  const size = Math.max(extent[2] - extent[0], extent[3] - extent[1]) || 0.01
  for (const margin of MARGINS) {
    const native = widened(extent, size * margin, size * margin)
    const lonLat = await lonLatAround(run, srid, native)
    if (lonLat === undefined) continue
    const points = lattice(lonLat)
    const projected = await transform(run, points, LON_LAT, srid)
    const returned = projected && (await transform(run, projected, srid, LON_LAT))
    if (projected === undefined || !returned?.every((point, i) => isSamePlace(point, points[i]))) continue
    const isCylindrical = projected.every(
      ([x, y], i) => x === projected[i % LATTICE_SIDE][0] && y === projected[i - (i % LATTICE_SIDE)][1]
    )
    return { native, lonLat, isCylindrical }
  }
  return undefined
}

/** Inside a transaction: the envelope in longitude and latitude of a lattice over a projected box. */
export async function lonLatExtent(run: Run, srid: number, native: Box): Promise<Box | undefined> {
  const points = await transform(run, lattice(native), srid, LON_LAT)
  return points && (envelopeOf({ type: 'MultiPoint', coordinates: points.map(point => [...point]) }) ?? undefined)
}

async function lonLatAround(run: Run, srid: number, native: Box): Promise<Box | undefined> {
  const extent = await lonLatExtent(run, srid, native)
  if (extent === undefined) return undefined
  const around: [number, number, number, number] = [
    ...widened(extent, (extent[2] - extent[0]) / 50, (extent[3] - extent[1]) / 50)
  ]
  if (extent[2] - extent[0] > 180) {
    // The box may hold the antimeridian or a pole, which the lattice steps over.
    around[0] = -180
    around[2] = 180
    for (const [side, latitude] of [
      [1, -90],
      [3, 90]
    ]) {
      const [[x, y] = [NaN, NaN]] = (await transform(run, [[0, latitude]], LON_LAT, srid)) ?? []
      if (x >= native[0] && x <= native[2] && y >= native[1] && y <= native[3]) around[side] = latitude
    }
  }
  return boxIntersection(around, WORLD) ?? undefined
}

export function widened(box: Box, byX: number, byY: number): Box {
  return [box[0] - byX, box[1] - byY, box[2] + byX, box[3] + byY]
}

function lattice([west, south, east, north]: Box): Point[] {
  const along = (low: number, high: number, step: number): number =>
    Math.min(high, low + ((high - low) * step) / (LATTICE_SIDE - 1))
  return Array.from({ length: LATTICE_SIDE ** 2 }, (_, i) => [
    along(west, east, i % LATTICE_SIDE),
    along(south, north, Math.floor(i / LATTICE_SIDE))
  ])
}

async function transform(run: Run, points: Point[], from: number, to: number): Promise<Point[] | undefined> {
  const rows = await tryGeometry(
    run,
    sql`SELECT ST_X(p), ST_Y(p)
    FROM unnest(${points.map(([x]) => x)}::float8[], ${points.map(([, y]) => y)}::float8[]) given (x, y),
      ST_Transform(ST_SetSRID(ST_Point(x, y), ${from}::int), ${to}::int) p`
  )
  const moved = rows?.map(([x, y]): Point => [Number(x ?? NaN), Number(y ?? NaN)])
  return moved?.flat().every(Number.isFinite) ? moved : undefined
}

function isSamePlace(a: Point, b: Point): boolean {
  const eastwards = Math.abs(((a[0] - b[0] + 540) % 360) - 180) * Math.cos((b[1] * Math.PI) / 180)
  return Math.max(eastwards, Math.abs(a[1] - b[1])) <= ROUND_TRIP_DEGREES
}
