import fc from 'fast-check'
import { packFeatures } from '../../dist/model/feature/record.js'
import { compileFilter } from '../../dist/model/filter/evaluate.js'
import { relates } from '../../dist/model/geometry/relate.js'
import { parseWkt } from '../../dist/model/geometry/wkt.js'

export function collectionWith(properties = {}, rest = {}) {
  return {
    id: 'places',
    title: 'places',
    extent: null,
    featureCount: 0,
    sample: [],
    gridLevel: 8,
    geometryName: 'geom',
    typeProperty: 'type',
    typeParents: {},
    properties,
    ...rest
  }
}

/** `geometry` is GeoJSON, WKT or null. */
export function recordOf(geometry, properties = {}, id = 1) {
  return packFeatures(
    [{ id, geometry: typeof geometry === 'string' ? parseWkt(geometry) : geometry, properties }],
    'type'
  )[0]
}

/** True, false, or null for unknown: where neither the filter nor its negation matches. */
export function truthOf(filter, record, collection = collectionWith()) {
  if (compileFilter(filter, collection, relates)(record)) return true
  return compileFilter({ op: 'not', arg: filter }, collection, relates)(record) ? false : null
}

export function spatial(relation, geometry) {
  const right = Array.isArray(geometry) ? { kind: 'box', box: geometry } : { kind: 'shape', geometry }
  return { op: 'spatial', relation, left: { kind: 'geometry' }, right }
}

/** Runs a seeded property. `holds` asserts with node:assert, so that fast-check can shrink a failure. */
export function checkProperty(t, runs, arbitraries, holds) {
  t.notThrows(() =>
    fc.assert(
      fc.property(...arbitraries, (...values) => {
        holds(...values)
      }),
      { seed: 2010, numRuns: runs, includeErrorInReport: true }
    )
  )
}

/** Coordinates on a small lattice, so that shapes often touch, overlap along edges and cross themselves. */
const step = fc.integer({ min: 0, max: 8 })
const position = fc.tuple(step, step)
const path = fc.array(position, { minLength: 2, maxLength: 5 })
const ring = fc.array(position, { minLength: 3, maxLength: 5 }).map(open => [...open, open[0]])
const rectangle = (west, south, east, north) => [
  [west, south],
  [east, south],
  [east, north],
  [west, north],
  [west, south]
]
const rings = fc.oneof(
  ring.map(shell => [shell]),
  fc.tuple(fc.nat(1), fc.nat(1)).map(([x, y]) => [rectangle(x, y, x + 7, y + 7), rectangle(x + 1, y + 2, x + 5, y + 6)])
)
const typed = (type, coordinates) => coordinates.map(value => ({ type, coordinates: value }))
const several = item => fc.array(item, { minLength: 1, maxLength: 3 })
const simple = fc.oneof(
  typed('Point', position),
  typed('LineString', path),
  typed('Polygon', rings),
  typed('MultiPoint', several(position)),
  typed('MultiLineString', several(path)),
  typed('MultiPolygon', several(rings))
)

export const latticeGeometry = fc.oneof(
  { weight: 6, arbitrary: simple },
  { weight: 1, arbitrary: several(simple).map(geometries => ({ type: 'GeometryCollection', geometries })) }
)

export const latticeBox = fc
  .tuple(step, step, step, step)
  .map(([a, b, c, d]) => [Math.min(a, c), Math.min(b, d), Math.max(a, c), Math.max(b, d)])
