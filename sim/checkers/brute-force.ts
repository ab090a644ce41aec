import { bboxPolygon, booleanIntersects } from '@turf/turf'
import type { Geometry, Polygon, Position } from 'geojson'
import type { FeatureRecord } from '../../model/feature/record.js'
import type { Box } from '../../model/geometry/box.js'

interface Shape {
  record: FeatureRecord
  type: string | null
  /** Every line and ring, and each point as a path of its own. */
  paths: Position[][]
  areas: Polygon[]
}

/** The features of one type, with four numbers of envelope for each. */
interface Selection {
  shapes: Shape[]
  envelopes: Float64Array
}

/** Finds matches by looking at every feature's GeoJSON. It shares no index and no geometry code with the peers. */
export class BruteForce {
  private readonly shapes: Shape[]
  private readonly selections = new Map<string | null, Selection>()

  constructor(records: readonly FeatureRecord[], typeProperty: string) {
    this.shapes = records.map(record => {
      const { geometry, properties } = record.parse()
      const value = properties[typeProperty]
      const isType = typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint'
      const shape: Shape = { record, type: isType ? String(value) : null, paths: [], areas: [] }
      if (geometry !== null) addParts(geometry, shape)
      return shape
    })
  }

  /** The features of `type` (any, for `null`) that meet the box, in the order they were given. */
  matches(box: Box, type: string | null): FeatureRecord[] {
    const { shapes, envelopes } = this.selection(type)
    const [west, south, east, north] = box
    const found: FeatureRecord[] = []
    for (let at = 0; at < envelopes.length; at += 4) {
      if (envelopes[at] > east || envelopes[at + 2] < west || envelopes[at + 1] > north || envelopes[at + 3] < south)
        continue
      const isInside =
        envelopes[at] >= west && envelopes[at + 2] <= east && envelopes[at + 1] >= south && envelopes[at + 3] <= north
      if (isInside || meets(shapes[at >> 2], box)) found.push(shapes[at >> 2].record)
    }
    return found
  }

  private selection(type: string | null): Selection {
    let selection = this.selections.get(type)
    if (selection === undefined) {
      const shapes = this.shapes.filter(
        shape => type === null || (shape.type !== null && `${shape.type}/`.startsWith(`${type}/`))
      )
      selection = { shapes, envelopes: Float64Array.from(shapes.flatMap(({ paths }) => bounds(paths.flat()))) }
      this.selections.set(type, selection)
    }
    return selection
  }
}

function addParts(geometry: Geometry, shape: Shape): void {
  switch (geometry.type) {
    case 'GeometryCollection':
      return geometry.geometries.forEach(part => {
        addParts(part, shape)
      })
    case 'MultiPolygon':
      return geometry.coordinates.forEach(coordinates => {
        addParts({ type: 'Polygon', coordinates }, shape)
      })
    case 'MultiLineString':
      return geometry.coordinates.forEach(line => shape.paths.push(line))
    case 'MultiPoint':
      return geometry.coordinates.forEach(point => shape.paths.push([point]))
    case 'LineString':
      return void shape.paths.push(geometry.coordinates)
    case 'Point':
      return void (geometry.coordinates.length > 0 && shape.paths.push([geometry.coordinates]))
    case 'Polygon':
      if (geometry.coordinates.length > 0) shape.areas.push(geometry)
      geometry.coordinates.forEach(ring => shape.paths.push(ring))
  }
}

function bounds(positions: Position[]): number[] {
  return positions.reduce(
    ([west, south, east, north], [x, y]) => [
      Math.min(west, x),
      Math.min(south, y),
      Math.max(east, x),
      Math.max(north, y)
    ],
    [Infinity, Infinity, -Infinity, -Infinity]
  )
}

/**
 * Whether the shape intersects the box. Turf is slow on whole geometries, so it is asked only about the segments that
 * their end points do not decide, and whether an area contains one corner of the box.
 */
function meets({ paths, areas }: Shape, [west, south, east, north]: Box): boolean {
  const undecided: Position[][] = []
  for (const path of paths) {
    let previousSides = 0
    for (let i = 0; i < path.length; i++) {
      const x = path[i][0]
      const y = path[i][1]
      const sides = (x < west ? 1 : x > east ? 2 : 0) | (y < south ? 4 : y > north ? 8 : 0)
      if (sides === 0) return true
      if (i > 0 && (sides & previousSides) === 0) undecided.push([path[i - 1], path[i]])
      previousSides = sides
    }
  }
  if (undecided.length + areas.length === 0) return false
  const rectangle = bboxPolygon([west, south, east, north])
  return (
    undecided.some(coordinates => booleanIntersects({ type: 'LineString', coordinates }, rectangle)) ||
    areas.some(area => booleanIntersects({ type: 'Point', coordinates: [west, south] }, area))
  )
}
