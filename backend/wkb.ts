import type { Position } from 'geojson'
import type { Geometry } from '../model/feature/feature.js'
import { DiscoError } from '../runtime/errors.js'

const EXTENDED_Z = 0x80000000
const EXTENDED_M = 0x40000000
const EXTENDED_SRID = 0x20000000
const MAX_DEPTH = 32
const CURVED_TYPES: Record<number, string> = {
  8: 'CircularString',
  9: 'CompoundCurve',
  10: 'CurvePolygon',
  11: 'MultiCurve',
  12: 'MultiSurface'
}

/**
 * Reads ISO or extended (PostGIS) well-known binary. Z is kept; M and an SRID are dropped. An empty geometry has
 * empty coordinates, and is left out of a multi-geometry. Triangles, TINs and polyhedral surfaces become polygons.
 */
export function readWkb(bytes: Uint8Array): Geometry {
  return new WkbReader(bytes).geometry(0)
}

/** The SRID of extended well-known binary that `readWkb` has accepted, if it gives one. */
export function sridOfWkb(bytes: Uint8Array): number | undefined {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength)
  const littleEndian = bytes[0] === 1
  return (view.getUint32(1, littleEndian) & EXTENDED_SRID) === 0 ? undefined : view.getInt32(5, littleEndian)
}

class WkbReader {
  private readonly view: DataView
  private at = 0
  private littleEndian = true
  private hasZ = false
  private positionBytes = 16

  constructor(bytes: Uint8Array) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength)
  }

  geometry(depth: number): Geometry {
    if (depth > MAX_DEPTH) throw fault(`it is nested more than ${MAX_DEPTH} deep`)
    const code = this.header()
    switch (code) {
      case 1: {
        const position = this.position()
        return { type: 'Point', coordinates: Number.isNaN(position[0]) && Number.isNaN(position[1]) ? [] : position }
      }
      case 2:
        return { type: 'LineString', coordinates: this.line() }
      case 3:
      case 17:
        return { type: 'Polygon', coordinates: this.list(4, () => this.line()).filter(ring => ring.length > 0) }
      case 4:
        return { type: 'MultiPoint', coordinates: this.parts('Point', depth) }
      case 5:
        return { type: 'MultiLineString', coordinates: this.parts('LineString', depth) }
      case 6:
      case 15:
      case 16:
        return { type: 'MultiPolygon', coordinates: this.parts('Polygon', depth) }
      case 7:
        return { type: 'GeometryCollection', geometries: this.list(5, () => this.geometry(depth + 1)) }
    }
    if (code in CURVED_TYPES) {
      throw new DiscoError('invalid', `a ${CURVED_TYPES[code]} has no GeoJSON form: convert curves to lines first`)
    }
    throw fault(`${code} is no geometry type`)
  }

  private header(): number {
    const order = this.view.getUint8(this.take(1))
    if (order > 1) throw fault(`${order} is no byte order`)
    this.littleEndian = order === 1
    const word = this.uint32()
    const code = word & 0x0fffffff
    const dimensions = Math.floor(code / 1000)
    if (dimensions > 3) throw fault(`${code} is no geometry type`)
    this.hasZ = (word & EXTENDED_Z) !== 0 || (dimensions & 1) !== 0
    const hasM = (word & EXTENDED_M) !== 0 || (dimensions & 2) !== 0
    this.positionBytes = 8 * (2 + Number(this.hasZ) + Number(hasM))
    if ((word & EXTENDED_SRID) !== 0) this.take(4)
    return code % 1000
  }

  private parts<Coordinates>(type: 'Point' | 'LineString' | 'Polygon', depth: number): Coordinates[] {
    return this.list(5, () => this.geometry(depth + 1)).flatMap(part => {
      if (part.type !== type) throw fault(`a Multi${type} holds a ${part.type}`)
      return part.coordinates.length > 0 ? [part.coordinates as Coordinates] : []
    })
  }

  private line(): Position[] {
    return this.list(this.positionBytes, () => this.position())
  }

  private position(): Position {
    const { view, littleEndian } = this
    const at = this.take(this.positionBytes)
    const x = view.getFloat64(at, littleEndian)
    const y = view.getFloat64(at + 8, littleEndian)
    const z = this.hasZ ? view.getFloat64(at + 16, littleEndian) : NaN
    return Number.isFinite(z) ? [x, y, z] : [x, y]
  }

  private list<Item>(leastItemBytes: number, read: () => Item): Item[] {
    const count = this.uint32()
    if (count * leastItemBytes > this.view.byteLength - this.at) throw fault('it ends early')
    const items: Item[] = []
    for (let i = 0; i < count; i++) items.push(read())
    return items
  }

  private uint32(): number {
    return this.view.getUint32(this.take(4), this.littleEndian)
  }

  private take(byteCount: number): number {
    if (this.at + byteCount > this.view.byteLength) throw fault('it ends early')
    this.at += byteCount
    return this.at - byteCount
  }
}

function fault(reason: string): DiscoError {
  return new DiscoError('invalid', `the geometry is not well-known binary: ${reason}`)
}
