/** The relations that need a DE-9IM matrix. Only this module loads jsts, so a small bundle can leave it out. */
import type { Position } from 'geojson'
import Coordinate from 'jsts/org/locationtech/jts/geom/Coordinate.js'
import GeometryFactory from 'jsts/org/locationtech/jts/geom/GeometryFactory.js'
import Polygonizer from 'jsts/org/locationtech/jts/operation/polygonize/Polygonizer.js'
import RelateOp from 'jsts/org/locationtech/jts/operation/relate/RelateOp.js'
import UnaryUnionOp from 'jsts/org/locationtech/jts/operation/union/UnaryUnionOp.js'
import InteriorPointArea from 'jsts/org/locationtech/jts/algorithm/InteriorPointArea.js'
import type { Geometry } from '../feature/feature.js'
import type { SpatialRelation } from '../filter/expression.js'
import { areStepsLimited, spend } from './steps.js'
import { outlineOfGeometry } from './outline.js'
import { type Pieces, piecesOf, samePlace } from './pieces.js'
import { Shape } from './shape.js'

export type MatrixRelation = Exclude<SpatialRelation, 'intersects' | 'disjoint'>

/** This and the next two type the parts of jsts that are used, since its own declarations say `any`. */
interface JstsGeometry {
  getDimension: () => number
}
interface Matrix {
  isEquals: (a: number, b: number) => boolean
  isTouches: (a: number, b: number) => boolean
  isCrosses: (a: number, b: number) => boolean
  isOverlaps: (a: number, b: number) => boolean
}
interface Factory {
  createPoint: (at: Coordinate) => JstsGeometry
  createLineString: (path: Coordinate[]) => JstsGeometry
  createLinearRing: (path: Coordinate[]) => JstsGeometry
  createPolygon: (shell: JstsGeometry, holes: JstsGeometry[]) => JstsGeometry
  createMultiPoint: (points: JstsGeometry[]) => JstsGeometry
  createMultiLineString: (lines: JstsGeometry[]) => JstsGeometry
  createMultiPolygon: (polygons: JstsGeometry[]) => JstsGeometry
  createGeometryCollection: (parts: JstsGeometry[]) => JstsGeometry
}

/** What jsts takes, in the unit of `spend`. A union, which collections and repairs need, multiplies it. */
const STEPS_PER_PATH = 1500
const STEPS_PER_VERTEX = 200
const STEPS_PER_CROSSING = 1500
const UNION_FACTOR = 8

const factory = new GeometryFactory() as unknown as Factory

/** Neither geometry may be empty. `null` if one is so invalid that jsts fails on it even after repair. */
export function relates(relation: MatrixRelation, a: Geometry, b: Geometry): boolean | null {
  const steps = areStepsLimited() ? spendOnMatrix(a, b) : 0
  for (const repair of [false, true]) {
    if (repair || a.type === 'GeometryCollection' || b.type === 'GeometryCollection') spend(UNION_FACTOR * steps)
    try {
      return holds(relation, toJsts(a, repair), toJsts(b, repair))
    } catch {
      // jsts throws on polygons that cross themselves or each other, and one bad row must not fail a whole answer.
    }
  }
  return null
}

/** jsts cannot be interrupted, so its work is estimated and spent beforehand. Returns the estimate. */
function spendOnMatrix(a: Geometry, b: Geometry): number {
  const both: Geometry = { type: 'GeometryCollection', geometries: [a, b] }
  const forSize = piecesOf(both).paths.reduce((sum, path) => sum + STEPS_PER_PATH + STEPS_PER_VERTEX * path.length, 0)
  spend(forSize)
  const forCrossings = STEPS_PER_CROSSING * new Shape(both).countCrossings(Infinity)
  spend(forCrossings)
  return forSize + forCrossings
}

function holds(relation: MatrixRelation, a: JstsGeometry, b: JstsGeometry): boolean {
  if (relation === 'within') return RelateOp.contains(b, a) as boolean
  if (relation === 'contains') return RelateOp.contains(a, b) as boolean
  const matrix = RelateOp.relate(a, b) as Matrix
  switch (relation) {
    case 'equals':
      return matrix.isEquals(a.getDimension(), b.getDimension())
    case 'touches':
      return matrix.isTouches(a.getDimension(), b.getDimension())
    case 'crosses':
      return matrix.isCrosses(a.getDimension(), b.getDimension())
    case 'overlaps':
      return matrix.isOverlaps(a.getDimension(), b.getDimension())
  }
}

function toJsts(geometry: Geometry, repair: boolean): JstsGeometry {
  const pieces = piecesOf(geometry)
  const rings = new Set(pieces.polygons.flat())
  const paths = pieces.paths.filter(path => !rings.has(path))
  const points = paths.filter(isPoint).map(([position]) => factory.createPoint(coordinate(position)))
  const lines = paths.filter(path => !isPoint(path)).map(lineOf)
  if (repair && rings.size > 0) return union([...points, ...lines, ...repairedAreas(pieces)])
  const polygons = pieces.polygons.map(polygon => {
    const [shell, ...holes] = polygon.map(ring => factory.createLinearRing(ring.map(coordinate)))
    return factory.createPolygon(shell, holes)
  })
  if (lines.length + polygons.length === 0) return factory.createMultiPoint(points)
  if (points.length + polygons.length === 0) return factory.createMultiLineString(lines)
  // jsts has a fast path for rectangles, but only recognises one that is a single polygon.
  if (geometry.type === 'Polygon' && polygons.length === 1) return polygons[0]
  // The members of a collection may overlap, which a matrix cannot be computed for.
  return geometry.type === 'GeometryCollection'
    ? union([...points, ...lines, ...polygons])
    : factory.createMultiPolygon(polygons)
}

/** Valid faces that cover what `areaContains` does; the rings as lines or points if they enclose nothing. */
function repairedAreas(pieces: Pieces): JstsGeometry[] {
  const outlines = pieces.polygons
    .flat()
    .map(ring => (isPoint(ring) ? factory.createPoint(coordinate(ring[0])) : lineOf(ring)))
  const area = outlineOfGeometry({ type: 'MultiPolygon', coordinates: pieces.polygons })
  const polygonizer = new Polygonizer()
  polygonizer.add(union(outlines))
  const faces = (polygonizer.getPolygons() as { toArray: () => JstsGeometry[] }).toArray().filter(face => {
    const { x, y } = new InteriorPointArea(face).getInteriorPoint() as { x: number; y: number }
    return area.areaContains(x, y)
  })
  return faces.length > 0 ? faces : outlines
}

function union(parts: JstsGeometry[]): JstsGeometry {
  return UnaryUnionOp.union(factory.createGeometryCollection(parts)) as JstsGeometry
}

function isPoint(path: Position[]): boolean {
  return path.every(position => samePlace(position, path[0]))
}

function lineOf(path: Position[]): JstsGeometry {
  return factory.createLineString(path.map(coordinate))
}

function coordinate([x, y]: Position): Coordinate {
  return new Coordinate(x, y)
}
