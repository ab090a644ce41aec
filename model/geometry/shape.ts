import Flatbush from 'flatbush'
import type { Position } from 'geojson'
import type { Geometry } from '../feature.js'
import { type Box, envelopeOf, splitAtAntimeridian } from './box.js'
import { type Pieces, piecesOf, someEdge } from './pieces.js'
import { areaHolds, edgesMeet } from './planar.js'

/** How a geometry lies to a shape. `inside` and `around` are strict: no edges touch. `mixed` is any other meeting. */
export type Placement = 'apart' | 'inside' | 'around' | 'mixed'

/** A geometry made ready to be tested against many others. */
export class Shape {
  readonly envelope: Box | null
  private readonly pieces: Pieces
  private readonly edges: Array<[Position, Position]> = []
  private index: Flatbush | undefined

  constructor (readonly geometry: Geometry) {
    this.envelope = envelopeOf(geometry)
    this.pieces = piecesOf(geometry)
  }

  /** Exact, for invalid geometries too. */
  place (geometry: Geometry): Placement {
    if (this.envelope === null) return 'apart'
    const other = piecesOf(geometry)
    if (someEdge(other, (from, to) => this.meetsEdge(from, to))) return 'mixed'
    // No edges meet, so each path is wholly inside the other's area or wholly outside.
    const pathsInside = countInside(other, this.pieces)
    const pathsAround = countInside(this.pieces, other)
    if (pathsInside === 0 && pathsAround === 0) return 'apart'
    if (pathsAround === 0 && pathsInside === other.paths.length) return 'inside'
    return pathsInside === 0 && pathsAround === this.pieces.paths.length ? 'around' : 'mixed'
  }

  private meetsEdge (a: Position, b: Position): boolean {
    this.index ??= this.indexEdges()
    return this.index.search(Math.min(a[0], b[0]), Math.min(a[1], b[1]), Math.max(a[0], b[0]), Math.max(a[1], b[1]))
      .some(edge => edgesMeet(a, b, ...this.edges[edge]))
  }

  private indexEdges (): Flatbush {
    someEdge(this.pieces, (from, to) => {
      this.edges.push([from, to])
      return false
    })
    const index = new Flatbush(this.edges.length)
    for (const [a, b] of this.edges) index.add(Math.min(a[0], b[0]), Math.min(a[1], b[1]), Math.max(a[0], b[0]), Math.max(a[1], b[1]))
    index.finish()
    return index
  }
}

function countInside ({ paths }: Pieces, area: Pieces): number {
  return paths.filter(([first]) => areaHolds(area, first[0], first[1])).length
}

/** The points of a box, which may cross the antimeridian: an area, or a line or point where it has no width or height. */
export function boxGeometry (box: Box): Geometry {
  const geometries = splitAtAntimeridian(box).map(([west, south, east, north]): Geometry => {
    if (west === east && south === north) return { type: 'Point', coordinates: [west, south] }
    if (west === east || south === north) return { type: 'LineString', coordinates: [[west, south], [east, north]] }
    return { type: 'Polygon', coordinates: [[[west, south], [east, south], [east, north], [west, north], [west, south]]] }
  })
  return geometries.length === 1 ? geometries[0] : { type: 'GeometryCollection', geometries }
}
