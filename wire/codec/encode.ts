import { Builder, type Offset } from 'flatbuffers'
import { type Message, schema } from './generated/messages.js'

type Table = Record<string, unknown>

/** The root table with its vtable, and the offset that points to it. */
const ROOT_BYTES = 32
const SHARED_BUILDER_BYTES = 16 * 1024

/** Making a builder costs more than encoding a small message, so small messages use this one and are copied out. */
const sharedBuilder = new Builder(SHARED_BUILDER_BYTES)

/**
 * Writes a message as a FlatBuffer. A field that has its default value is left out, so a field of -0 is read back as 0.
 * A lone surrogate in a string becomes U+FFFD.
 */
export function encodeMessage(message: Message): Uint8Array {
  // A builder that runs out of room doubles its buffer and copies it. With enough room, features are copied only once.
  const capacity = ROOT_BYTES + maxTableBytes(message.type, message as unknown as Table)
  if (capacity > SHARED_BUILDER_BYTES) return build(new Builder(capacity), message)
  sharedBuilder.clear()
  return build(sharedBuilder, message).slice()
}

function build(builder: Builder, message: Message): Uint8Array {
  const body = createTable(builder, message.type, message as unknown as Table)
  // A union takes two slots: the member's number, counted from one, and its table.
  builder.startObject(2)
  builder.addFieldOffset(1, body, 0)
  builder.addFieldInt8(0, schema.bodies.indexOf(message.type) + 1, 0)
  builder.finish(builder.endObject())
  return builder.asUint8Array()
}

function createTable(builder: Builder, name: string, table: Table): Offset {
  const fields = schema.tables[name]
  // A builder cannot nest, so whatever the table points to is written first. Zero stands for a field that is left out.
  const slots = fields.map(([field, type, shape]) => {
    const value = table[field]
    if (value === undefined || value === '') return 0
    if (shape === 'vector') return createVector(builder, type, value as unknown[])
    return isScalar(type) ? Number(value) : createObject(builder, type, value)
  })
  builder.startObject(fields.length)
  fields.forEach(([, type, shape], slot) => {
    if (shape === 'vector' || !isScalar(type)) builder.addFieldOffset(slot, slots[slot], 0)
    else if (type === 'double') builder.addFieldFloat64(slot, slots[slot], 0)
    else if (type === 'uint') builder.addFieldInt32(slot, slots[slot], 0)
    else builder.addFieldInt8(slot, slots[slot], 0)
  })
  return builder.endObject()
}

/** Never use `createSharedString`: the decoder refuses a message whose offsets lead to more bytes than it holds. */
function createObject(builder: Builder, type: string, value: unknown): Offset {
  return type === 'string' ? builder.createString(value as string) : createTable(builder, type, value as Table)
}

/** Builders write back to front. `startVector` makes room for all the items, so numbers need no check of their own. */
function createVector(builder: Builder, type: string, items: readonly unknown[] | Uint8Array): Offset {
  const { length } = items
  if (length === 0) return 0
  if (type === 'ubyte') return builder.createByteVector(items as Uint8Array)
  if (type === 'double') {
    builder.startVector(8, length, 8)
    for (let i = length - 1; i >= 0; i--) builder.writeFloat64(items[i] as number)
  } else if (type === 'uint') {
    builder.startVector(4, length, 4)
    for (let i = length - 1; i >= 0; i--) builder.writeInt32(items[i] as number)
  } else {
    const offsets = (items as readonly unknown[]).map(item => createObject(builder, type, item))
    builder.startVector(4, length, 4)
    for (let i = length - 1; i >= 0; i--) builder.addOffset(offsets[i])
  }
  return builder.endVector()
}

/** An upper limit on the encoded size of a table and of all that it points to. */
function maxTableBytes(name: string, table: Table): number {
  const fields = schema.tables[name]
  // The headers of the table and its vtable; and for each field a vtable entry, a value, a length and padding.
  let bytes = 12 + 20 * fields.length
  for (const [field, type, shape] of fields) {
    const value = table[field]
    if (value === undefined) continue
    if (shape === 'vector') bytes += maxVectorBytes(type, value as unknown[])
    else if (!isScalar(type)) bytes += maxObjectBytes(type, value)
  }
  return bytes
}

/** A UTF-16 code unit takes at most three bytes of UTF-8. */
function maxObjectBytes(type: string, value: unknown): number {
  return type === 'string' ? 8 + 3 * (value as string).length : maxTableBytes(type, value as Table)
}

function maxVectorBytes(type: string, items: readonly unknown[]): number {
  if (isScalar(type)) return items.length * (type === 'double' ? 8 : type === 'uint' ? 4 : 1)
  return items.reduce((bytes: number, item) => bytes + 4 + maxObjectBytes(type, item), 0)
}

function isScalar(type: string): boolean {
  return type === 'double' || type === 'uint' || type === 'bool' || type === 'ubyte'
}
