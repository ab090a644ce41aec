import Flatbush from 'flatbush'
import type { Position } from 'geojson'
import type { Geometry } from '../feature/feature.js'
import { type Box, envelopeOf, splitAtAntimeridian } from './box.js'
import { type Pieces, piecesOf, someEdge } from './pieces.js'
import { areaContains, edgesAlign, edgesCross, edgesMeet } from './planar.js'

/** Where a geometry lies relative to a shape. In `inside` and `around` no edges touch. `mixed` is any other meeting. */
export type Placement = 'apart' | 'inside' | 'around' | 'mixed'

type Edge = [Position, Position]

interface EdgeIndex {
  edges: Edge[]
  tree: Flatbush
}

const MAX_EDGE_PAIRS = 1_000_000

/** A prepared geometry: its edges are indexed once, to be tested against many other geometries. */
export class Shape {
  readonly envelope: Box | null
  private readonly pieces: Pieces
  /** Built on first use, since envelopes settle many tests without it. */
  private index: EdgeIndex | undefined

  constructor(readonly geometry: Geometry) {
    this.envelope = envelopeOf(geometry)
    this.pieces = piecesOf(geometry)
  }

  /** Exact, for invalid geometries too. */
  place(geometry: Geometry): Placement {
    if (this.envelope === null) return 'apart'
    const other = piecesOf(geometry)
    if (someEdge(other, (a, b) => this.edgesNear(a, b).some(([c, d]) => edgesMeet(a, b, c, d)))) return 'mixed'
    // No edges meet, so each path is wholly inside the other's area or wholly outside.
    const pathsInside = countInside(other, this.pieces)
    const pathsAround = countInside(this.pieces, other)
    if (pathsInside === 0 && pathsAround === 0) return 'apart'
    if (pathsAround === 0 && pathsInside === other.paths.length) return 'inside'
    return pathsInside === 0 && pathsAround === this.pieces.paths.length ? 'around' : 'mixed'
  }

  /** Whether edges meet, and only ever by crossing: no vertex of one lies on the other. */
  crossesCleanly(geometry: Geometry): boolean {
    let crosses = false
    const touches = someEdge(piecesOf(geometry), (a, b) =>
      this.edgesNear(a, b).some(([c, d]) => {
        if (!edgesCross(a, b, c, d)) return edgesMeet(a, b, c, d)
        crosses = true
        return false
      })
    )
    return crosses && !touches
  }

  /** How much of the length of some lines runs along this shape's edges. No point is computed, so it is exact. */
  shareOf(lines: Geometry): 'none' | 'some' | 'all' {
    let isAnyShared = false
    let isAllShared = true
    someEdge(piecesOf(lines), (a, b) => {
      const axis = a[0] === b[0] ? 1 : 0
      const stretchOf = ([from, to]: Edge): number[] => [Math.min(from[axis], to[axis]), Math.max(from[axis], to[axis])]
      const [start, end] = stretchOf([a, b])
      if (start === end) return false
      const stretches = this.edgesNear(a, b)
        .filter(edge => edgesAlign(a, b, ...edge))
        .map(stretchOf)
        .sort((p, q) => p[0] - q[0])
      isAnyShared ||= stretches.some(([from, to]) => Math.max(from, start) < Math.min(to, end))
      isAllShared &&=
        stretches.reduce((reached, [from, to]) => (from <= reached ? Math.max(reached, to) : reached), start) >= end
      return isAnyShared && !isAllShared
    })
    return !isAnyShared ? 'none' : isAllShared ? 'all' : 'some'
  }

  /** Whether its edges cross each other more than `maxCrossings` times, or lie too densely to count that quickly. */
  isTangled(maxCrossings: number): boolean {
    let pairs = 0
    let crossings = 0
    return someEdge(this.pieces, (a, b) => {
      const edges = this.edgesNear(a, b)
      pairs += edges.length
      // Each crossing is found from both its edges.
      crossings += edges.filter(([c, d]) => edgesCross(a, b, c, d)).length / 2
      return crossings > maxCrossings || pairs > MAX_EDGE_PAIRS
    })
  }

  /** The edges whose envelopes overlap this edge's. */
  private edgesNear(a: Position, b: Position): Edge[] {
    // Flatbush cannot index zero items.
    if (this.pieces.paths.length === 0) return []
    const { edges, tree } = (this.index ??= indexEdges(this.pieces))
    return tree.search(...envelopeOfEdge(a, b)).map(index => edges[index])
  }
}

function indexEdges(pieces: Pieces): EdgeIndex {
  const edges: Edge[] = []
  someEdge(pieces, (from, to) => {
    edges.push([from, to])
    return false
  })
  const tree = new Flatbush(edges.length)
  for (const [from, to] of edges) tree.add(...envelopeOfEdge(from, to))
  tree.finish()
  return { edges, tree }
}

function envelopeOfEdge(a: Position, b: Position): Box {
  return [Math.min(a[0], b[0]), Math.min(a[1], b[1]), Math.max(a[0], b[0]), Math.max(a[1], b[1])]
}

function countInside({ paths }: Pieces, area: Pieces): number {
  return paths.filter(([first]) => areaContains(area, first[0], first[1])).length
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
