import type { MultiPolygon, Polygon, Position } from 'geojson'
import { type Box, boxContains, envelopeOf } from '../../../model/geometry/box.js'

interface Vertex {
  position: Position
  neighbors: Set<Vertex>
}

interface Ring {
  positions: Position[]
  envelope: Box
  area: number
}

/**
 * The area that the ways enclose, whatever their order, direction and roles: a ring inside another is a hole, and one
 * inside a hole is an island. `undefined` if they do not close.
 */
export function assembleArea(ways: readonly Position[][]): Polygon | MultiPolygon | undefined {
  const vertices = outlineOf(ways)
  if (vertices.some(({ neighbors }) => neighbors.size % 2 === 1)) return undefined
  const rings = vertices
    .flatMap(ringsFrom)
    .map((positions): Ring => ({
      positions,
      envelope: envelopeOf({ type: 'LineString', coordinates: positions }) as Box,
      area: Math.abs(signedArea(positions))
    }))
    .filter(({ area }) => area > 0)
    .sort((a, b) => b.area - a.area)
  const shells = new Map<Ring, Position[][]>()
  rings.forEach((ring, i) => {
    let parent = i - 1
    while (parent >= 0 && !encloses(rings[parent], ring)) parent--
    const polygon = shells.get(rings[parent])
    if (polygon === undefined) shells.set(ring, [wound(ring.positions, true)])
    else polygon.push(wound(ring.positions, false))
  })
  const polygons = [...shells.values()]
  if (polygons.length === 0) return undefined
  return polygons.length === 1
    ? { type: 'Polygon', coordinates: polygons[0] }
    : { type: 'MultiPolygon', coordinates: polygons }
}

/** GeoJSON runs shells counterclockwise and holes clockwise. */
export function wound(ring: Position[], isShell: boolean): Position[] {
  return signedArea(ring) > 0 === isShell ? ring : ring.toReversed()
}

/** A segment that two rings share has the area on both sides or on neither, and so is no part of the outline. */
function outlineOf(ways: readonly Position[][]): Vertex[] {
  const vertices = new Map<string, Vertex>()
  for (const way of ways) {
    let previous: Vertex | undefined
    for (const position of way) {
      const key = position.join()
      const vertex = vertices.get(key) ?? { position, neighbors: new Set() }
      vertices.set(key, vertex)
      if (previous !== undefined && previous !== vertex && !unlink(previous, vertex)) {
        previous.neighbors.add(vertex)
        vertex.neighbors.add(previous)
      }
      previous = vertex
    }
  }
  return [...vertices.values()]
}

function unlink(a: Vertex, b: Vertex): boolean {
  return a.neighbors.delete(b) && b.neighbors.delete(a)
}

/** Walks unused segments from `start`, cutting off a ring whenever the walk meets itself. */
function ringsFrom(start: Vertex): Position[][] {
  const rings: Position[][] = []
  const path = [start]
  const places = new Map([[start, 0]])
  for (let vertex = start; vertex.neighbors.size > 0;) {
    const next = nextAfter(vertex, path.at(-2))
    unlink(vertex, next)
    const place = places.get(next)
    if (place === undefined) {
      places.set(next, path.push(next) - 1)
    } else {
      const loop = path.splice(place + 1)
      for (const passed of loop) places.delete(passed)
      rings.push([next, ...loop, next].map(({ position }) => position))
    }
    vertex = next
  }
  return rings
}

/** Where rings touch, the walk takes the sharpest turn, so that it never crosses another ring. */
function nextAfter(vertex: Vertex, previous: Vertex | undefined): Vertex {
  const neighbors = [...vertex.neighbors]
  if (neighbors.length === 1 || previous === undefined) return neighbors[0]
  const bearing = ({ position }: Vertex): number =>
    Math.atan2(position[1] - vertex.position[1], position[0] - vertex.position[0])
  const turn = (to: Vertex): number => (bearing(to) - bearing(previous) + 2 * Math.PI) % (2 * Math.PI)
  return neighbors.reduce((best, other) => (turn(other) < turn(best) ? other : best))
}

/** Rings may share vertices but no segment, so the middle of a segment decides. */
function encloses(outer: Ring, inner: Ring): boolean {
  if (!boxContains(outer.envelope, inner.envelope)) return false
  const [first, second] = inner.positions
  const [x, y] = [(first[0] + second[0]) / 2, (first[1] + second[1]) / 2]
  let isInside = false
  for (let i = 1; i < outer.positions.length; i++) {
    const [[ax, ay], [bx, by]] = [outer.positions[i - 1], outer.positions[i]]
    if (ay > y !== by > y && x < ax + ((y - ay) / (by - ay)) * (bx - ax)) isInside = !isInside
  }
  return isInside
}

function signedArea(ring: Position[]): number {
  const [x, y] = ring[0]
  let twice = 0
  for (let i = 2; i < ring.length; i++)
    twice += (ring[i - 1][0] - x) * (ring[i][1] - y) - (ring[i][0] - x) * (ring[i - 1][1] - y)
  return twice / 2
}
