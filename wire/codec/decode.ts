import { DiscoError } from '../../runtime/errors.js'
import { type Message, schema } from './generated/messages.js'

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
const NO_BYTES = new Uint8Array(0)
const DEFAULTS: Record<string, unknown> = { bool: false, uint: 0, double: 0, string: '' }

export function malformed(fault: string): DiscoError {
  return new DiscoError('invalid', `Malformed message: ${fault}.`)
}

/**
 * Reads a whole message into plain objects, checking every offset and length first. The FlatBuffers runtime checks
 * none: it reads a truncated buffer as zeros and believes a forged length.
 */
export function decodeMessage(bytes: Uint8Array): Message {
  const reader = new Reader(bytes)
  const root = reader.follow(0)
  const typeAt = reader.field(root, 0)
  const bodyAt = reader.field(root, 1)
  const type = typeAt === 0 ? undefined : schema.bodies[reader.byte(typeAt) - 1]
  if (!type || bodyAt === 0) throw malformed('it has no known type')
  return reader.table(reader.follow(bodyAt), type, { type }) as unknown as Message
}

class Reader {
  private readonly view: DataView
  /** Bytes left to visit. Many offsets may point at the same bytes, so this keeps the work linear in the size. */
  private budget: number

  constructor(private readonly bytes: Uint8Array) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
    this.budget = bytes.length
  }

  table(at: number, name: string, object: Record<string, unknown> = {}): Record<string, unknown> {
    this.charge(4)
    schema.tables[name].forEach(([field, type, shape], slot) => {
      const fieldAt = this.field(at, slot)
      if (fieldAt !== 0)
        object[field] = shape === 'vector' ? this.vector(this.follow(fieldAt), type) : this.item(fieldAt, type)
      else if (shape === 'vector') object[field] = type === 'ubyte' ? NO_BYTES : []
      else if (type in DEFAULTS) object[field] = DEFAULTS[type]
      else if (shape === 'single') throw malformed(`${name} has no ${field}`)
    })
    return object
  }

  /** Where a table keeps the field, or 0 if it is absent. */
  field(table: number, slot: number): number {
    const vtable = table - this.view.getInt32(this.check(table, 4), true)
    const entry = 4 + 2 * slot
    if (entry + 2 > this.view.getUint16(this.check(vtable, 2), true)) return 0
    const offset = this.view.getUint16(this.check(vtable + entry, 2), true)
    return offset === 0 ? 0 : table + offset
  }

  follow(at: number): number {
    return at + this.uint(at)
  }

  byte(at: number): number {
    return this.bytes[this.check(at, 1)]
  }

  private uint(at: number): number {
    return this.view.getUint32(this.check(at, 4), true)
  }

  private item(at: number, type: string): unknown {
    if (type === 'double') return this.view.getFloat64(this.check(at, 8), true)
    if (type === 'uint') return this.uint(at)
    if (type === 'bool') return this.byte(at) !== 0
    if (type !== 'string') return this.table(this.follow(at), type)
    const text = this.vector(this.follow(at), 'ubyte') as Uint8Array
    try {
      return utf8.decode(text)
    } catch {
      throw malformed('a string is not UTF-8')
    }
  }

  private vector(at: number, type: string): unknown[] | Uint8Array {
    const length = this.uint(at)
    const itemBytes = type === 'ubyte' ? 1 : type === 'double' ? 8 : 4
    const start = this.check(at + 4, length * itemBytes)
    this.charge(4 + length * itemBytes)
    if (type === 'ubyte') return this.bytes.subarray(start, start + length)
    const items: unknown[] = []
    for (let i = 0; i < length; i++) items.push(this.item(start + i * itemBytes, type))
    return items
  }

  private check(at: number, length: number): number {
    if (at < 0 || at + length > this.bytes.length) throw malformed('an offset or length points outside it')
    return at
  }

  private charge(length: number): void {
    this.budget -= length
    if (this.budget < 0) throw malformed('its parts overlap')
  }
}
