/** Decodes the blocks of an OpenStreetMap PBF file into nodes, ways and relations. */
import { inflateSync } from 'node:zlib'
import { PbfReader } from 'pbf'
import { DiscoError, messageOf } from '../../../runtime/errors.js'
import { ByteReader } from '../byte-reader.js'

export type Tags = Array<[key: string, value: string]>

/** Some of the objects of one block. */
export interface OsmBatch {
  nodes: Array<{ id: number; lon: number; lat: number; tags: Tags }>
  ways: Array<{ id: number; nodes: number[]; tags: Tags }>
  /** `ways` are the members that are ways, with their roles. */
  relations: Array<{ id: number; ways: Array<{ id: number; role: string }>; tags: Tags }>
}

// The limits and field numbers are those of the format's fileformat.proto and osmformat.proto.
const MAX_HEADER_BYTES = 64 * 1024
const MAX_BLOB_BYTES = 32 * 1024 * 1024
const UNDERSTOOD_FEATURES = ['OsmSchema-V0.6', 'DenseNodes', 'LocationsOnWays']
const OTHER_COMPRESSIONS = new Map([
  [4, 'LZMA'],
  [5, 'bzip2'],
  [6, 'LZ4'],
  [7, 'Zstandard']
])
/** Some writers put a whole city into one block, which as objects would take hundreds of megabytes. */
const MAX_BATCH_OBJECTS = 2000
const WAY_MEMBER = 1
const NO_BYTES = new Uint8Array(0)

export async function* osmBatches(chunks: AsyncIterator<Buffer, void>): AsyncGenerator<OsmBatch, void> {
  const reader = new ByteReader(chunks)
  while (!(await reader.isAtEnd())) {
    const start = reader.position
    try {
      const header = new Message(
        await reader.read(checkedSize((await reader.read(4)).readUInt32BE(), MAX_HEADER_BYTES))
      )
      const content = contentOf(new Message(await reader.read(checkedSize(header.number(3), MAX_BLOB_BYTES))))
      const [type] = header.strings(1)
      if (type === 'OSMHeader') checkHeader(content)
      else if (type === 'OSMData') yield* new BlockDecoder(content).batches()
    } catch (error) {
      if (error instanceof DiscoError) throw error
      throw new DiscoError('invalid', `the block at byte ${start} is damaged (${messageOf(error)})`)
    }
  }
}

function checkedSize(byteCount: number, maxBytes: number): number {
  if (byteCount > maxBytes) throw new RangeError(`it claims ${byteCount} bytes`)
  return byteCount
}

function contentOf(blob: Message): Message {
  for (const [field, name] of OTHER_COMPRESSIONS) {
    if (blob.all(field).length > 0)
      throw new DiscoError('invalid', `its blocks are compressed with ${name}: rewrite it with osmium cat`)
  }
  return new Message(blob.all(1)[0] ?? inflateSync(blob.all(3)[0] ?? NO_BYTES, { maxOutputLength: MAX_BLOB_BYTES }))
}

function checkHeader(header: Message): void {
  const unknown = header.strings(4).find(feature => !UNDERSTOOD_FEATURES.includes(feature))
  if (unknown === 'HistoricalInformation')
    throw new DiscoError('invalid', 'it is a history file: take one moment from it with osmium time-filter')
  if (unknown !== undefined)
    throw new DiscoError('invalid', `it needs the PBF feature ${JSON.stringify(unknown)}, which is not supported`)
}

/** A protocol buffer message, whose fields are decoded when asked for. */
class Message {
  private readonly reader: PbfReader
  /** The number, wire type and position of each field. */
  private readonly fields: number[] = []

  constructor(bytes: Uint8Array) {
    const reader = (this.reader = new PbfReader(bytes))
    while (reader.pos < bytes.length) {
      const key = reader.readVarint()
      this.fields.push(key >> 3, key & 7, reader.pos)
      reader.skip(key)
    }
    if (reader.pos > bytes.length) throw new RangeError('a field runs past its end')
  }

  number(field: number, absent = 0): number {
    return this.read(field, reader => reader.readVarint(true)).at(-1) ?? absent
  }

  all(field: number): Uint8Array[] {
    return this.read(field, reader => reader.readBytes())
  }

  strings(field: number): string[] {
    return this.read(field, reader => reader.readString())
  }

  messages(field: number): Message[] {
    return this.all(field).map(bytes => new Message(bytes))
  }

  numbers(field: number): number[] {
    const numbers: number[] = []
    this.read(field, reader => reader.readPackedVarint(numbers))
    return numbers
  }

  /** Zigzag numbers, each coded as its difference from the one before. */
  deltas(field: number): number[] {
    const numbers: number[] = []
    this.read(field, reader => reader.readPackedSVarint(numbers))
    for (let i = 1; i < numbers.length; i++) numbers[i] += numbers[i - 1]
    return numbers
  }

  private read<Value>(field: number, decode: (reader: PbfReader) => Value): Value[] {
    const { fields, reader } = this
    const values: Value[] = []
    for (let i = 0; i < fields.length; i += 3) {
      if (fields[i] !== field) continue
      reader.type = fields[i + 1]
      reader.pos = fields[i + 2]
      values.push(decode(reader))
    }
    return values
  }
}

type Batches = Generator<OsmBatch, void>

class BlockDecoder {
  private batch: OsmBatch = { nodes: [], ways: [], relations: [] }
  private readonly strings: string[]
  private readonly granularity: number
  private readonly latOffset: number
  private readonly lonOffset: number

  constructor(private readonly message: Message) {
    this.strings = message.messages(1).flatMap(table => table.strings(1))
    this.granularity = message.number(17, 100)
    this.latOffset = message.number(19)
    this.lonOffset = message.number(20)
  }

  *batches(): Batches {
    for (const group of this.message.messages(2)) {
      for (const bytes of group.all(1)) {
        const node = new Message(bytes)
        yield* this.addNodes(node.deltas(1), node.deltas(9), node.deltas(8), () => this.tagsOf(node))
      }
      for (const dense of group.messages(2)) yield* this.addDenseNodes(dense)
      for (const way of group.all(3)) yield* this.addWay(new Message(way))
      for (const relation of group.all(4)) yield* this.addRelation(new Message(relation))
    }
    yield this.takeBatch()
  }

  private get isFull(): boolean {
    const { nodes, ways, relations } = this.batch
    return nodes.length + ways.length + relations.length >= MAX_BATCH_OBJECTS
  }

  private takeBatch(): OsmBatch {
    const { batch } = this
    this.batch = { nodes: [], ways: [], relations: [] }
    return batch
  }

  private addDenseNodes(dense: Message): Batches {
    const keysAndValues = dense.numbers(10)
    let at = 0
    return this.addNodes(dense.deltas(1), dense.deltas(9), dense.deltas(8), () => {
      const tags: Tags = []
      for (; keysAndValues[at] > 0; at += 2)
        tags.push([this.string(keysAndValues[at]), this.string(keysAndValues[at + 1])])
      at++
      return tags
    })
  }

  private *addNodes(ids: number[], lons: number[], lats: number[], nextTags: () => Tags): Batches {
    if (lons.length !== ids.length || lats.length !== ids.length)
      throw new RangeError('nodes and positions differ in number')
    for (let i = 0; i < ids.length; i++) {
      const lon = (this.lonOffset + this.granularity * lons[i]) / 1e9
      const lat = (this.latOffset + this.granularity * lats[i]) / 1e9
      const tags = nextTags()
      // A position off the globe is how writers mark a node that has none.
      if (Math.abs(lon) <= 180 && Math.abs(lat) <= 90) this.batch.nodes.push({ id: ids[i], lon, lat, tags })
      if (this.isFull) yield this.takeBatch()
    }
  }

  private *addWay(way: Message): Batches {
    const nodes = way.deltas(8)
    const lats = way.deltas(9)
    if (lats.length > 0) yield* this.addNodes(nodes, way.deltas(10), lats, () => [])
    this.batch.ways.push({ id: way.number(1), nodes, tags: this.tagsOf(way) })
    if (this.isFull) yield this.takeBatch()
  }

  private *addRelation(relation: Message): Batches {
    const roles = relation.numbers(8)
    const kinds = relation.numbers(10)
    const ways = relation
      .deltas(9)
      .flatMap((id, i) => (kinds[i] === WAY_MEMBER ? [{ id, role: this.string(roles[i]) }] : []))
    this.batch.relations.push({ id: relation.number(1), ways, tags: this.tagsOf(relation) })
    if (this.isFull) yield this.takeBatch()
  }

  private tagsOf(object: Message): Tags {
    const values = object.numbers(3)
    return object.numbers(2).map((key, i) => [this.string(key), this.string(values[i])])
  }

  private string(index: number): string {
    if (!(index < this.strings.length)) throw new RangeError('a string is missing from its table')
    return this.strings[index]
  }
}
