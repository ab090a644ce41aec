import type { Position } from 'geojson'
import type { Geometry } from '../feature/feature.js'

/** A geometry of any type, flattened into its paths and the polygons that some of them enclose. */
export interface Pieces {
  /** Points (one position), lines and closed rings. None is empty. */
  paths: Position[][]
  /** Each a shell and its holes, which are all among `paths`. */
  polygons: Position[][][]
  /** Where each polygon's shell is in `paths`. Its holes follow it. */
  shells: number[]
}

/** Tolerates what a database may hold: empty parts are dropped, and a ring that is left open is closed. */
export function piecesOf(geometry: Geometry): Pieces {
  const pieces: Pieces = { paths: [], polygons: [], shells: [] }
  const addPath = (path: Position[]): void => {
    if (path.length > 0 && path[0].length > 0) pieces.paths.push(path)
  }
  const addPolygon = (rings: Position[][]): void => {
    const closedRings = rings.filter(ring => ring[0]?.length > 0).map(closed)
    if (rings[0]?.[0]?.length > 0) {
      pieces.polygons.push(closedRings)
      pieces.shells.push(pieces.paths.length)
    }
    closedRings.forEach(addPath)
  }
  const add = (part: Geometry): void => {
    switch (part.type) {
      case 'Point':
        return addPath([part.coordinates])
      case 'MultiPoint':
        return part.coordinates.forEach(position => addPath([position]))
      case 'LineString':
        return addPath(part.coordinates)
      case 'MultiLineString':
        return part.coordinates.forEach(addPath)
      case 'Polygon':
        return addPolygon(part.coordinates)
      case 'MultiPolygon':
        return part.coordinates.forEach(addPolygon)
      case 'GeometryCollection':
        return part.geometries.forEach(add)
    }
  }
  add(geometry)
  return pieces
}

export function samePlace(a: Position, b: Position): boolean {
  return a[0] === b[0] && a[1] === b[1]
}

function closed(ring: Position[]): Position[] {
  return samePlace(ring[0], ring[ring.length - 1]) ? ring : [...ring, ring[0]]
}
