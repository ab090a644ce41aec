/** Spatial relations and distances over GeoJSON, for `filter-oracle.js`. It must import nothing from the product. */
import GeometryFactory from 'jsts/org/locationtech/jts/geom/GeometryFactory.js'
import GeoJSONReader from 'jsts/org/locationtech/jts/io/GeoJSONReader.js'
import RelateOp from 'jsts/org/locationtech/jts/operation/relate/RelateOp.js'
import UnaryUnionOp from 'jsts/org/locationtech/jts/operation/union/UnaryUnionOp.js'

const EARTH_RADIUS_METERS = 6_371_008.7714
const SAMPLES_PER_EDGE = 16
const REFINEMENTS = 8

const reader = new GeoJSONReader(new GeometryFactory())

/** The DE-9IM patterns of Simple Features, given the two dimensions. A relation holds if one of them matches. */
const PATTERNS = {
  equals: () => ['T*F**FFF*'],
  within: () => ['T*F**F***'],
  contains: () => ['T*****FF*'],
  touches: () => ['FT*******', 'F**T*****', 'F***T****'],
  overlaps: (a, b) => (a !== b ? [] : a === 1 ? ['1*T***T**'] : ['T*T***T**']),
  crosses: (a, b) => (a < b ? ['T*T******'] : a > b ? ['T*****T**'] : a === 1 ? ['0********'] : [])
}

/** A box as GeoJSON: a point or a line if it has no area, and two parts if it crosses the antimeridian. */
export function boxGeometry([west, south, east, north]) {
  if (west > east) {
    const geometries = [boxGeometry([west, south, 180, north]), boxGeometry([-180, south, east, north])]
    return { type: 'GeometryCollection', geometries }
  }
  const low = [west, south]
  const high = [east, north]
  if (west === east && south === north) return { type: 'Point', coordinates: low }
  if (west === east || south === north) return { type: 'LineString', coordinates: [low, high] }
  return { type: 'Polygon', coordinates: [[low, [east, south], high, [west, north], low]] }
}

export function relates(relation, a, b) {
  if (relation === 'disjoint') return !relates('intersects', a, b)
  const [left, right] = [a, b].map(geometry => partsOf(geometry).map(part => reader.read(part)))
  if (relation === 'intersects') return left.some(one => right.some(other => RelateOp.intersects(one, other)))
  if (left.length === 0 || right.length === 0) return false
  const [first, second] = [a, b].map(wholeOf)
  const matrix = RelateOp.relate(first, second)
  return PATTERNS[relation](first.getDimension(), second.getDimension()).some(pattern => matrix.matches(pattern))
}

/** On the sphere, to the nearest point of the geometry: 0 inside a polygon, and infinite if the geometry is empty. */
export function distanceMeters(center, geometry) {
  if (relates('intersects', geometry, { type: 'Point', coordinates: center })) return 0
  const paths = partsOf(geometry).flatMap(({ type, coordinates }) => {
    if (type === 'Point') return [[coordinates, coordinates]]
    return type === 'LineString' ? [coordinates] : coordinates
  })
  return Math.min(...paths.flatMap(path => path.slice(1).map((end, i) => edgeDistanceMeters(center, path[i], end))))
}

/** The points, lines and polygons in a geometry, without the empty ones. */
function partsOf({ type, coordinates, geometries }) {
  if (type === 'GeometryCollection') return geometries.flatMap(partsOf)
  if (type.startsWith('Multi')) return coordinates.flatMap(part => partsOf({ type: type.slice(5), coordinates: part }))
  return coordinates.length === 0 ? [] : [{ type, coordinates }]
}

/** jsts computes no matrix for a collection, so that is replaced by the union of its members. */
function wholeOf(geometry) {
  return geometry.type === 'GeometryCollection' ? UnaryUnionOp.union(reader.read(geometry)) : reader.read(geometry)
}

/** An edge is straight in longitude and latitude. This samples it, and then samples again round the nearest sample. */
function edgeDistanceMeters(center, [x1, y1], [x2, y2]) {
  let [from, to] = [0, 1]
  let nearest = { meters: Infinity }
  for (let round = 0; round < REFINEMENTS; round++) {
    const step = (to - from) / SAMPLES_PER_EDGE
    for (let i = 0; i <= SAMPLES_PER_EDGE; i++) {
      const along = from + i * step
      const meters = haversineMeters(center, [x1 + along * (x2 - x1), y1 + along * (y2 - y1)])
      if (meters < nearest.meters) nearest = { meters, along }
    }
    from = Math.max(0, nearest.along - step)
    to = Math.min(1, nearest.along + step)
  }
  return nearest.meters
}

function haversineMeters([lon1, lat1], [lon2, lat2]) {
  const sin = degrees => Math.sin((degrees * Math.PI) / 180)
  const cos = degrees => Math.cos((degrees * Math.PI) / 180)
  const haversine = sin((lat2 - lat1) / 2) ** 2 + cos(lat1) * cos(lat2) * sin((lon2 - lon1) / 2) ** 2
  return 2 * EARTH_RADIUS_METERS * Math.asin(Math.min(1, Math.sqrt(haversine)))
}
