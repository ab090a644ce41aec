import type { Position } from 'geojson'
import type { Geometry } from '../feature/feature.js'
import { type Box, boxesIntersect, envelopeOf, splitAtAntimeridian } from './box.js'
import { DIMENSIONS, type Outline, outlineOfGeometry } from './outline.js'
import { someEdgePair } from './placement.js'
import { edgesCross } from './planar.js'
import { spend } from './steps.js'

/** How many more pairs of edges may be compared. One filter's geometries share a budget. */
export class PairBudget {
  left = 1_000_000
}

/** One point, line or polygon of a geometry. */
interface Part {
  geometry: Extract<Geometry, { type: 'Point' | 'LineString' | 'Polygon' }>
  envelope: Box
  size: number
  /** A polygon's envelope for each ring. */
  rings: Array<Box | null>
}

const prepared = new WeakMap<Geometry, Shape>()

/** A geometry's one shape, however often its filter is compiled. The geometry must not change afterwards. */
export function shapeOf(geometry: Geometry): Shape {
  if (!prepared.has(geometry)) prepared.set(geometry, new Shape(geometry))
  return prepared.get(geometry)!
}

/** A prepared geometry: its edges are indexed once, to be tested against many other geometries. */
export class Shape {
  readonly outline: Outline
  readonly envelope: Box | null
  private parts: Part[] | undefined

  constructor(readonly geometry: Geometry) {
    this.outline = outlineOfGeometry(geometry)
    this.envelope = this.outline.pathCount === 0 ? null : this.outline.envelope
  }

  /** Whether its edges cross each other more than `maxCrossings` times, or lie too densely to count that quickly. */
  isTangled(maxCrossings: number, pairs?: PairBudget): boolean {
    return this.countCrossings(maxCrossings, pairs) > maxCrossings
  }

  /** Stops counting once past `max`. Infinite if the edges lie too densely. */
  countCrossings(max: number, pairs = new PairBudget()): number {
    let crossings = 0
    someEdgePair(this.outline, this.outline, (a, i, b, j) => {
      // Each pair is found from both its edges.
      if (i < j && edgesCross(a, i, b, j)) crossings++
      return --pairs.left < 0 || crossings > max
    })
    return pairs.left < 0 ? Infinity : crossings
  }

  /**
   * A smaller geometry that stands in the same relations to anything inside the box. Parts and holes that miss the box
   * only show that the geometry reaches beyond it, so the smallest such part of each dimension stands for them all.
   */
  around(box: Box): Geometry {
    const { geometry } = this
    if (this.outline.pathCount < 2) return geometry
    const parts = (this.parts ??= partsOf(geometry))
    spend(this.outline.pathCount)
    const far: Array<Part | undefined> = []
    for (const part of parts) {
      const dimension = DIMENSIONS[part.geometry.type]
      if (!boxesIntersect(part.envelope, box) && part.size < (far[dimension]?.size ?? Infinity)) far[dimension] = part
    }
    const geometries = parts
      .filter(part => boxesIntersect(part.envelope, box) || far.includes(part))
      .map(({ geometry: member, rings }) => {
        if (member.type !== 'Polygon') return member
        const isKept = (_: unknown, i: number): boolean => i === 0 || boxesIntersect(rings[i] ?? box, box)
        return { type: member.type, coordinates: member.coordinates.filter(isKept) }
      })
    if (geometry.type === 'GeometryCollection') return { type: geometry.type, geometries }
    if (geometry.type === 'Polygon') return geometries[0]
    return { type: geometry.type, coordinates: geometries.map(({ coordinates }) => coordinates) } as Geometry
  }
}

function partsOf(geometry: Geometry): Part[] {
  switch (geometry.type) {
    case 'GeometryCollection':
      return geometry.geometries.flatMap(partsOf)
    case 'MultiPoint':
    case 'MultiLineString':
    case 'MultiPolygon': {
      const type = geometry.type.slice('Multi'.length)
      return geometry.coordinates.flatMap(coordinates => partsOf({ type, coordinates } as Geometry))
    }
    default: {
      const envelope = envelopeOf(geometry)
      if (envelope === null) return []
      const rings: Position[][] = geometry.type === 'Polygon' ? geometry.coordinates : []
      const size = (rings.at(0) ?? geometry.coordinates).length
      return [
        { geometry, envelope, size, rings: rings.map(coordinates => envelopeOf({ type: 'LineString', coordinates })) }
      ]
    }
  }
}

/** A box as a geometry: a polygon, a line or a point. It becomes two of them if it crosses the antimeridian. */
export function boxGeometry(box: Box): Geometry {
  const geometries = splitAtAntimeridian(box).map(([west, south, east, north]): Geometry => {
    if (west === east && south === north) return { type: 'Point', coordinates: [west, south] }
    if (west === east || south === north)
      return {
        type: 'LineString',
        coordinates: [
          [west, south],
          [east, north]
        ]
      }
    return {
      type: 'Polygon',
      coordinates: [
        [
          [west, south],
          [east, south],
          [east, north],
          [west, north],
          [west, south]
        ]
      ]
    }
  })
  return geometries.length === 1 ? geometries[0] : { type: 'GeometryCollection', geometries }
}
