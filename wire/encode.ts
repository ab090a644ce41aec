import { Builder } from 'flatbuffers'
import { type Message, schema } from './generated/messages.js'

/** `sizeHint` spares a large message the builder's repeated doubling. */
export function encodeMessage (message: Message, sizeHint = 0): Uint8Array {
  const builder = new Builder(256 + sizeHint)
  const body = writeTable(builder, message.type, message)
  builder.startObject(2)
  builder.addFieldOffset(1, body, 0)
  builder.addFieldInt8(0, schema.bodies.indexOf(message.type) + 1, 0)
  builder.finish(builder.endObject())
  return builder.asUint8Array()
}

function writeTable (builder: Builder, table: string, object: object): number {
  const fields = schema.tables[table]
  const values = object as Record<string, unknown>
  // What a table points to must be written before the table is started.
  const offsets = fields.map(([name, type, shape]) => {
    const value = values[name]
    if (shape === 'vector') return writeVector(builder, type, value as unknown[])
    return typeof value === 'object' || (typeof value === 'string' && value !== '') ? writeItem(builder, type, value) : 0
  })
  builder.startObject(fields.length)
  fields.forEach(([name, type], slot) => {
    const value = values[name]
    if (typeof value === 'boolean') builder.addFieldInt8(slot, Number(value), 0)
    else if (typeof value !== 'number') builder.addFieldOffset(slot, offsets[slot], 0)
    else if (type === 'double') builder.addFieldFloat64(slot, value, 0)
    else builder.addFieldInt32(slot, value, 0)
  })
  return builder.endObject()
}

function writeItem (builder: Builder, type: string, value: unknown): number {
  return type === 'string' ? builder.createString(value as string) : writeTable(builder, type, value as object)
}

function writeVector (builder: Builder, type: string, items: unknown[] | Uint8Array): number {
  if (items.length === 0) return 0
  if (items instanceof Uint8Array) return builder.createByteVector(items)
  const numbers = type === 'double' || type === 'uint' ? items as number[] : items.map(item => writeItem(builder, type, item))
  const itemBytes = type === 'double' ? 8 : 4
  builder.startVector(itemBytes, numbers.length, itemBytes)
  for (let i = numbers.length - 1; i >= 0; i--) {
    if (type === 'double') builder.writeFloat64(numbers[i])
    else if (type === 'uint') builder.writeInt32(numbers[i])
    else builder.addOffset(numbers[i])
  }
  return builder.endVector()
}
