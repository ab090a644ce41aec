import type { Geometry, Position } from 'geojson'

/** West, south, east, north in degrees, edges included. West is at most east unless a type says otherwise. */
export type Box = readonly [number, number, number, number]

/** Longitude, latitude. */
export type Point = readonly [number, number]

export const WORLD: Box = [-180, -90, 180, 90]
/** What imports and writes accept. Data of the whole world often passes ±180 by a rounding error. */
export const PADDED_WORLD: Box = [-180.000001, -90.000001, 180.000001, 90.000001]

export function boxesIntersect(a: Box, b: Box): boolean {
  return a[0] <= b[2] && b[0] <= a[2] && a[1] <= b[3] && b[1] <= a[3]
}

export function boxContains(outer: Box, inner: Box): boolean {
  return outer[0] <= inner[0] && outer[1] <= inner[1] && inner[2] <= outer[2] && inner[3] <= outer[3]
}

export function boxIntersection(a: Box, b: Box): Box | null {
  if (!boxesIntersect(a, b)) return null
  return [Math.max(a[0], b[0]), Math.max(a[1], b[1]), Math.min(a[2], b[2]), Math.min(a[3], b[3])]
}

export function boxUnion(a: Box, b: Box): Box {
  return [Math.min(a[0], b[0]), Math.min(a[1], b[1]), Math.max(a[2], b[2]), Math.max(a[3], b[3])]
}

/** A box whose west exceeds its east crosses the antimeridian, and becomes two. */
export function splitAtAntimeridian(box: Box): Box[] {
  const [west, south, east, north] = box
  if (west <= east) return [box]
  return [
    [west, south, Math.max(west, 180), north],
    [Math.min(east, -180), south, east, north]
  ]
}

/** `null` for a null or empty geometry. */
export function envelopeOf(geometry: Geometry | null): Box | null {
  const box: [number, number, number, number] = [Infinity, Infinity, -Infinity, -Infinity]
  const visit = (coordinates: unknown[]): void => {
    if (typeof coordinates[0] !== 'number') {
      for (const inner of coordinates) visit(inner as unknown[])
      return
    }
    const [x, y] = coordinates as Position
    if (x < box[0]) box[0] = x
    if (y < box[1]) box[1] = y
    if (x > box[2]) box[2] = x
    if (y > box[3]) box[3] = y
  }
  const visitGeometry = (part: Geometry): void => {
    if (part.type === 'GeometryCollection') part.geometries.forEach(visitGeometry)
    else visit(part.coordinates)
  }
  if (geometry !== null) visitGeometry(geometry)
  return box[0] <= box[2] ? box : null
}

/**
 * Whether one connected piece of the geometry touches all four sides of its envelope. Such a geometry meets
 * every box that overlaps the envelope and covers its full width or height, so most box tests need no coordinates.
 */
export function spansEnvelope(geometry: Geometry | null, envelope: Box | null): boolean {
  if (geometry === null || envelope === null) return false
  if (geometry.type === 'Point' || geometry.type === 'LineString') return true
  if (geometry.type !== 'Polygon') return false
  if (geometry.coordinates.length === 1) return true
  const shell = envelopeOf({ type: 'LineString', coordinates: geometry.coordinates[0] })
  return shell !== null && boxContains(shell, envelope)
}
