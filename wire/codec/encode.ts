import { type Message, schema } from './generated/messages.js'

const utf8 = new TextEncoder()

/** `sizeHint` spares a large message the buffer's repeated doubling. */
export function encodeMessage(message: Message, sizeHint = 0): Uint8Array {
  const writer = new Writer(256 + sizeHint)
  const rootAt = writer.take(4, 4)
  writer.point(
    rootAt,
    writer.table(
      [
        ['type', 'ubyte'],
        ['body', message.type]
      ],
      { type: schema.bodies.indexOf(message.type) + 1, body: message }
    )
  )
  return writer.bytes.subarray(0, writer.length)
}

type Fields = ReadonlyArray<readonly [name: string, type: string, shape?: string]>

/**
 * Writes a FlatBuffer front to back, each table before what it points to. The library's builder would add 2 KB to the
 * SDK.
 */
class Writer {
  bytes: Uint8Array
  length = 0
  private view: DataView
  /** Tables of one layout share a vtable. */
  private readonly vtables = new Map<string, number>()

  constructor(capacity: number) {
    this.bytes = new Uint8Array(capacity)
    this.view = new DataView(this.bytes.buffer)
  }

  /** Makes room, and says where. What follows the first `skip` bytes is aligned. */
  take(byteLength: number, alignment: number, skip = 0): number {
    const at = this.length + (-(this.length + skip) & (alignment - 1))
    this.length = at + byteLength
    if (this.length > this.bytes.length) {
      const bytes = new Uint8Array(Math.max(this.length + 256, 2 * this.bytes.length))
      bytes.set(this.bytes)
      this.bytes = bytes
      this.view = new DataView(bytes.buffer)
    }
    return at
  }

  point(at: number, target: number): void {
    this.view.setUint32(at, target - at, true)
  }

  table(fields: Fields, object: object): number {
    const values = fields.map(([name]) => (object as Record<string, unknown>)[name])
    const start = this.take(4, 8, 4)
    const offsets = fields.map(([, type, shape], slot) => {
      const value = values[slot]
      const isDefault =
        shape === 'vector'
          ? (value as unknown[]).length === 0
          : value === undefined || value === 0 || value === false || value === ''
      const size = shape === 'vector' ? 4 : sizeOf(type)
      return isDefault ? 0 : this.take(size, size) - start
    })
    const vtableAt = this.vtable([4 + 2 * offsets.length, this.length - start, ...offsets])
    this.view.setInt32(start, start - vtableAt, true)
    fields.forEach(([, type, shape], slot) => {
      if (offsets[slot] === 0) return
      if (shape === 'vector') this.point(start + offsets[slot], this.vector(type, values[slot] as unknown[]))
      else this.put(start + offsets[slot], type, values[slot])
    })
    return start
  }

  private vtable(entries: readonly number[]): number {
    const layout = entries.join()
    if (!this.vtables.has(layout)) {
      const at = this.take(2 * entries.length, 2)
      entries.forEach((entry, i) => this.view.setUint16(at + 2 * i, entry, true))
      this.vtables.set(layout, at)
    }
    return this.vtables.get(layout)!
  }

  /** Bytes are followed by a zero, as a string must be. */
  private vector(type: string, items: unknown[] | Uint8Array): number {
    const size = sizeOf(type)
    const at = this.take(4 + items.length * size + Number(size === 1), Math.max(4, size), 4)
    this.view.setUint32(at, items.length, true)
    if (size === 1) this.bytes.set(items as Uint8Array, at + 4)
    else for (let i = 0; i < items.length; i++) this.put(at + 4 + i * size, type, items[i])
    return at
  }

  private put(at: number, type: string, value: unknown): void {
    if (type === 'double') this.view.setFloat64(at, value as number, true)
    else if (type === 'uint') this.view.setUint32(at, value as number, true)
    else if (sizeOf(type) === 1) this.bytes[at] = Number(value)
    else
      this.point(
        at,
        type === 'string'
          ? this.vector('ubyte', utf8.encode(value as string))
          : this.table(schema.tables[type], value as object)
      )
  }
}

function sizeOf(type: string): number {
  return type === 'double' ? 8 : type === 'bool' || type === 'ubyte' ? 1 : 4
}
