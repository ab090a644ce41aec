import { ByteBuffer, Encoding } from 'flatbuffers'
import { ColumnType } from 'flatgeobuf/lib/mjs/flat-geobuf/column-type.js'
import { Feature } from 'flatgeobuf/lib/mjs/flat-geobuf/feature.js'
import type { Geometry as FlatGeometry } from 'flatgeobuf/lib/mjs/flat-geobuf/geometry.js'
import { GeometryType } from 'flatgeobuf/lib/mjs/flat-geobuf/geometry-type.js'
import { Header } from 'flatgeobuf/lib/mjs/flat-geobuf/header.js'
import type { Position } from 'geojson'
import type { PropertyKind } from '../../model/feature/collection.js'
import type { Geometry, Properties } from '../../model/feature/feature.js'
import type { Json } from '../../model/feature/json.js'
import { MAX_COLLECTION_DEPTH } from '../../model/geometry/check.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { ByteReader } from './byte-reader.js'
import { finiteOrNull, shortFloat, textValue } from './column-values.js'
import { Projections } from './crs.js'
import { type Layer, type ReadOptions, exactInteger, setProperty } from './layer.js'
import { type DecodeText, MAX_FEATURE_BYTES, fieldDecoder } from './text.js'
import { temporalKindOf } from './times.js'

const VERSION = 3
const INDEX_NODE_BYTES = 40

/** The size and reader of each column type of a fixed size. The library's own reader rounds 64-bit integers. */
const FIXED_SIZE = new Map<
  ColumnType,
  [byteCount: number, kind: PropertyKind, read: (bytes: Buffer, at: number) => Json]
>([
  [ColumnType.Bool, [1, 'boolean', (bytes, at) => bytes.readUInt8(at) !== 0]],
  [ColumnType.Byte, [1, 'integer', (bytes, at) => bytes.readInt8(at)]],
  [ColumnType.UByte, [1, 'integer', (bytes, at) => bytes.readUInt8(at)]],
  [ColumnType.Short, [2, 'integer', (bytes, at) => bytes.readInt16LE(at)]],
  [ColumnType.UShort, [2, 'integer', (bytes, at) => bytes.readUInt16LE(at)]],
  [ColumnType.Int, [4, 'integer', (bytes, at) => bytes.readInt32LE(at)]],
  [ColumnType.UInt, [4, 'integer', (bytes, at) => bytes.readUInt32LE(at)]],
  [ColumnType.Long, [8, 'integer', (bytes, at) => exactInteger(bytes.readBigInt64LE(at))]],
  [ColumnType.ULong, [8, 'integer', (bytes, at) => exactInteger(bytes.readBigUInt64LE(at))]],
  [ColumnType.Float, [4, 'number', (bytes, at) => shortFloat(bytes.readFloatLE(at))]],
  [ColumnType.Double, [8, 'number', (bytes, at) => finiteOrNull(bytes.readDoubleLE(at))]]
])

interface Column {
  name: string
  type: ColumnType
}

export async function flatgeobufLayer(options: ReadOptions): Promise<Layer> {
  const { input, file } = options
  if (input.head[3] !== VERSION)
    throw new DiscoError('invalid', `it is FlatGeobuf version ${input.head[3]}; only version ${VERSION} is supported`)
  let progress: ((fraction: number) => void) | undefined
  const reader = new ByteReader(input.chunks(fraction => progress?.(fraction)))
  await reader.skip(8)
  const buffer = await nextBuffer(reader)
  const header = checked('the header', () => describe(Header.getSizePrefixedRootAsHeader(buffer)))
  const project = new Projections(options).from(header.crs, header.wkt)
  const decode = fieldDecoder(file.encoding)
  return {
    name: input.name,
    title: header.title,
    description: header.description,
    columns: Object.fromEntries(header.columns.map(({ name, type }) => [name, kindOf(type)])),
    async read(sink) {
      progress = sink.progress
      await reader.skip(header.indexBytes)
      let count = 0
      while (!(await reader.isAtEnd())) {
        const buffer = await nextBuffer(reader)
        sink.add(`feature ${++count}`, () =>
          checked('it', () => {
            const feature = Feature.getSizePrefixedRootAsFeature(buffer)
            const geometry = feature.geometry()
            return {
              geometry: geometry === null ? null : project(geometryOf(geometry, header.geometryType, 0)),
              properties: propertiesOf(
                feature,
                feature.columnsLength() > 0 ? columnsOf(feature) : header.columns,
                decode
              )
            }
          })
        )
      }
      if (count < header.featureCount)
        throw new DiscoError(
          'invalid',
          `the file is truncated: it holds ${count} of its ${header.featureCount} features`
        )
    }
  }
}

/** A size-prefixed buffer, in memory of its own, so that its vectors are aligned and none can reach past it. */
async function nextBuffer(reader: ByteReader): Promise<ByteBuffer> {
  const prefix = await reader.read(4)
  const byteCount = prefix.readUInt32LE()
  if (byteCount < 8 || byteCount > MAX_FEATURE_BYTES) {
    throw new DiscoError(
      'invalid',
      `the file is damaged: the entry at byte ${reader.position - 4} claims ${byteCount} bytes`
    )
  }
  const bytes = new Uint8Array(4 + byteCount)
  bytes.set(prefix)
  bytes.set(await reader.read(byteCount), 4)
  return new ByteBuffer(bytes)
}

/** The FlatBuffers runtime verifies nothing, so damage shows as an arbitrary error. This reports it as bad input. */
function checked<Value>(what: string, read: () => Value): Value {
  try {
    return read()
  } catch (error) {
    throw error instanceof DiscoError ? error : new DiscoError('invalid', `${what} is damaged (${messageOf(error)})`)
  }
}

function describe(header: Header): {
  title?: string
  description?: string
  crs?: string
  wkt?: string
  columns: Column[]
  geometryType: GeometryType
  featureCount: number
  indexBytes: number
} {
  const crs = header.crs()
  const featureCount = Number(header.featuresCount())
  return {
    title: textOf(header.title(Encoding.UTF8_BYTES)),
    description: textOf(header.description(Encoding.UTF8_BYTES)),
    crs:
      crs !== null && crs.code() > 0 && (textOf(crs.org(Encoding.UTF8_BYTES)) ?? 'EPSG').toUpperCase() === 'EPSG'
        ? `EPSG:${crs.code()}`
        : undefined,
    wkt: textOf(crs?.wkt(Encoding.UTF8_BYTES)),
    columns: columnsOf(header),
    geometryType: header.geometryType(),
    featureCount,
    indexBytes: indexBytesOf(featureCount, header.indexNodeSize())
  }
}

function textOf(bytes: string | Uint8Array | null | undefined): string | undefined {
  return bytes instanceof Uint8Array && bytes.length > 0 ? Buffer.from(bytes).toString() : undefined
}

function indexBytesOf(featureCount: number, nodeSize: number): number {
  if (featureCount === 0 || nodeSize === 0) return 0
  let nodes = featureCount
  let level = featureCount
  do nodes += level = Math.ceil(level / Math.max(2, nodeSize))
  while (level > 1)
  return nodes * INDEX_NODE_BYTES
}

function listIn<Item>(table: { bb: ByteBuffer | null }, length: number, item: (i: number) => Item | null): Item[] {
  if (length < 0 || 4 * length > (table.bb?.capacity() ?? 0)) throw new RangeError(`a list claims ${length} items`)
  return Array.from({ length }, (_, i) => item(i) as Item)
}

function columnsOf(table: Header | Feature): Column[] {
  return listIn(table, table.columnsLength(), i => table.columns(i)).map(column => ({
    name: textOf(column.name(Encoding.UTF8_BYTES)) ?? '',
    type: column.type()
  }))
}

/** Null for dates and timestamps, which share one column type: their kind is inferred from the values. */
function kindOf(type: ColumnType): PropertyKind | null {
  return FIXED_SIZE.get(type)?.[1] ?? (type === ColumnType.String || type === ColumnType.Binary ? 'string' : null)
}

function propertiesOf(feature: Feature, columns: Column[], decode: DecodeText): Properties {
  const properties: Properties = {}
  for (const { name } of columns) setProperty(properties, name, null)
  const array = feature.propertiesArray() ?? new Uint8Array(0)
  const bytes = Buffer.from(array.buffer, array.byteOffset, array.length)
  for (let at = 0; at + 2 < bytes.length;) {
    const column = columns.at(bytes.readUInt16LE(at))
    if (column === undefined) throw new RangeError('a value has no column')
    const fixed = FIXED_SIZE.get(column.type)
    const start = at + (fixed === undefined ? 6 : 2)
    at = start + (fixed?.[0] ?? bytes.readUInt32LE(at + 2))
    if (at > bytes.length) throw new RangeError('a value runs past its end')
    setProperty(
      properties,
      column.name,
      fixed === undefined ? variableValue(bytes.subarray(start, at), column, decode) : fixed[2](bytes, start)
    )
  }
  return properties
}

function variableValue(bytes: Buffer, { name, type }: Column, decode: DecodeText): Json {
  if (type === ColumnType.Binary) return bytes.toString('base64')
  const text = decode(bytes, name)
  if (type === ColumnType.DateTime) return textValue(text, temporalKindOf(text) ?? 'timestamp')
  return textValue(text, type === ColumnType.Json ? 'any' : 'string')
}

function geometryOf(geometry: FlatGeometry, declaredType: GeometryType, depth: number): Geometry {
  if (depth > MAX_COLLECTION_DEPTH) throw new RangeError('its geometry is nested too deep')
  const type = declaredType === GeometryType.Unknown ? geometry.type() : declaredType
  const parts = (): FlatGeometry[] => listIn(geometry, geometry.partsLength(), i => geometry.parts(i))
  switch (type) {
    case GeometryType.Point:
      return { type: 'Point', coordinates: positionsOf(geometry).find(([x]) => !Number.isNaN(x)) ?? [] }
    case GeometryType.MultiPoint:
      return { type: 'MultiPoint', coordinates: positionsOf(geometry) }
    case GeometryType.LineString:
      return { type: 'LineString', coordinates: positionsOf(geometry) }
    case GeometryType.MultiLineString:
      return { type: 'MultiLineString', coordinates: linesOf(geometry) }
    case GeometryType.Polygon:
    case GeometryType.Triangle:
      return { type: 'Polygon', coordinates: linesOf(geometry) }
    case GeometryType.TIN:
      return { type: 'MultiPolygon', coordinates: linesOf(geometry).map(ring => [ring]) }
    case GeometryType.MultiPolygon:
    case GeometryType.PolyhedralSurface:
      return { type: 'MultiPolygon', coordinates: parts().map(linesOf) }
    case GeometryType.GeometryCollection:
      return {
        type: 'GeometryCollection',
        geometries: parts().map(part => geometryOf(part, GeometryType.Unknown, depth + 1))
      }
    default:
      throw new DiscoError(
        'invalid',
        `the geometry type ${GeometryType[type] ?? type} has no GeoJSON form: convert curves to lines first`
      )
  }
}

function positionsOf(geometry: FlatGeometry): Position[] {
  const xy = geometry.xyArray() ?? []
  const z = geometry.zArray()
  const positions: Position[] = []
  for (let i = 0; 2 * i < xy.length; i++) {
    positions.push(z !== null && Number.isFinite(z[i]) ? [xy[2 * i], xy[2 * i + 1], z[i]] : [xy[2 * i], xy[2 * i + 1]])
  }
  return positions
}

function linesOf(geometry: FlatGeometry): Position[][] {
  const positions = positionsOf(geometry)
  const ends = geometry.endsLength() > 0 ? [...(geometry.endsArray() ?? [])] : [positions.length]
  if (ends.some((end, i) => end < ends[i - 1])) throw new RangeError('its lines overlap')
  return ends.map((end, i) => positions.slice(ends[i - 1] ?? 0, end)).filter(line => line.length > 0)
}
