/**
 * One property of a cached pack's features, as a column. A column is made a block of slots at a time, when a slot of
 * that block is first read, so making one never takes long however large the pack is.
 */
import { setColumn } from './column.js'
import type { Json } from './json.js'
import type { Column, Pack, PackSlot } from './pack.js'
import { MemberName, readProperty } from './property-bytes.js'
import { type Instant, instantOfSeconds, parseInstant, secondsOf } from './time.js'

/** A block covers about this much GeoJSON, within these numbers of slots. */
const BLOCK_BYTES = 256 * 1024
const MIN_BLOCK_SLOTS = 16
const MAX_BLOCK_SLOTS = 1024
/** For fewer features, a column would take about as much memory as they do. */
const MIN_PACK_SLOTS = 4
/** A column leaves out a feature whose properties are longer than this, and a text longer than that. */
const MAX_PROPERTIES_BYTES = 16 * 1024
const MAX_TEXT_LENGTH = 256
/** A read that is not from a column gives up after this many bytes. */
const MAX_QUICK_BYTES = 2048
/** What V8 takes for a column's own objects, for a block's, and for a typed array's. */
const COLUMN_BYTES = 100
const BLOCK_OVERHEAD_BYTES = 120
const TYPED_ARRAY_BYTES = 200

/** The codes of a null or missing value, and of one that is not in the column. */
export const NULL_CODE = -(2 ** 31)
export const NO_CODE = NULL_CODE + 1

/** Codes for the slots from `first` on. The nulls at either end are left out: most of a sparse property's slots. */
interface Block<Codes> {
  first: number
  codes: Codes
  bytes: number
}

/** A string holds the codes, which index `values`. It takes one byte a code if they are small, and little else. */
interface Dictionary extends Block<string> {
  values: Json[]
}

interface Blocks<Made> extends Column {
  blockSlots: number
  blocks: Array<Made | undefined>
}

/** Finds the block of a slot. It remembers the last one, since a scan reads many slots of each. */
class BlockCursor<Made extends Block<unknown>> {
  /** `undefined` where the pack gets no column. */
  block: Made | undefined
  private pack: Pack | undefined
  private start = 0
  private end = 0
  private readSlot = -1
  private readValue: Json | undefined

  /** Without a `columnName` it makes no columns. */
  constructor(
    private readonly name: MemberName,
    private readonly columnName: string | undefined,
    private readonly makeBlock: (values: Array<Json | undefined>, first: number) => Made
  ) {}

  blockAt({ pack, slot }: PackSlot): Made | undefined {
    if (pack !== this.pack || slot < this.start || slot >= this.end) this.seek(pack, slot)
    return this.block
  }

  /** The value from the feature's bytes, or `undefined` if they are long. Call `blockAt` first. */
  read({ pack, slot }: PackSlot): Json | undefined {
    if (slot !== this.readSlot) this.readValue = readProperty(pack, slot, this.name, MAX_QUICK_BYTES)
    this.readSlot = slot
    return this.readValue
  }

  private seek(pack: Pack, slot: number): void {
    // A compiled filter may live as long as a rule does, and must not keep a pack in memory.
    if (this.pack === undefined) void Promise.resolve().then(() => (this.pack = this.block = undefined))
    const { columnName } = this
    const slots = pack.offsets.length - 1
    this.pack = pack
    this.readSlot = -1
    if (columnName === undefined || pack.owner === undefined || slots < MIN_PACK_SLOTS) {
      this.block = undefined
      this.start = 0
      this.end = slots
      return
    }
    const { blockSlots, blocks, bytes } =
      (pack.columns?.get(columnName) as Blocks<Made> | undefined) ?? emptyColumn<Made>(pack, slots)
    const index = (slot / blockSlots) | 0
    this.start = index * blockSlots
    this.end = Math.min(slots, this.start + blockSlots)
    if (blocks[index] === undefined) {
      const block = (blocks[index] = this.readBlock(pack))
      setColumn<Blocks<Made>>(pack, columnName, { blockSlots, blocks, bytes: bytes + block.bytes })
    }
    this.block = blocks[index]
  }

  private readBlock(pack: Pack): Made {
    const values: Array<Json | undefined> = []
    let first = this.start
    for (let slot = first; slot < this.end; slot++) {
      const value = readProperty(pack, slot, this.name, MAX_PROPERTIES_BYTES)
      if (value === null && slot === first) first++
      else values.push(typeof value === 'string' && value.length > MAX_TEXT_LENGTH ? undefined : value)
    }
    while (values.at(-1) === null) values.pop()
    return this.makeBlock(values, first)
  }
}

function emptyColumn<Made>(pack: Pack, slots: number): Blocks<Made> {
  const fitting = Math.floor((BLOCK_BYTES * slots) / pack.offsets[slots])
  const blockSlots = Math.max(MIN_BLOCK_SLOTS, Math.min(MAX_BLOCK_SLOTS, fitting))
  const blocks = new Array<Made | undefined>(Math.ceil(slots / blockSlots))
  return { blockSlots, blocks, bytes: COLUMN_BYTES + 8 * blocks.length }
}

/** Reads a property's values: from a dictionary-coded column where the pack is cached, and otherwise from its bytes. */
export class ValueReader {
  private readonly cursor: BlockCursor<Dictionary>

  constructor(name: string, makesColumns: boolean) {
    this.cursor = new BlockCursor(new MemberName(name), makesColumns ? `values of ${name}` : undefined, dictionaryOf)
  }

  /** `NULL_CODE`, `NO_CODE`, or a small number that the equal values of a block share. */
  codeAt(place: PackSlot): number {
    const block = this.cursor.blockAt(place)
    if (block === undefined) return NO_CODE
    const at = place.slot - block.first
    const stored = at >= 0 && at < block.codes.length ? block.codes.charCodeAt(at) : 0
    return stored < 2 ? NULL_CODE + stored : stored - 2
  }

  /** The value of the code that `codeAt` has just given. */
  decode(code: number): Json {
    return this.cursor.block!.values[code]
  }

  /** As `readProperty` gives it. `undefined` if it would take long to read. */
  valueAt(place: PackSlot): Json | undefined {
    const code = this.codeAt(place)
    return code === NULL_CODE ? null : code === NO_CODE ? this.cursor.read(place) : this.decode(code)
  }
}

const NO_VALUES: Dictionary = { first: 0, codes: '', bytes: 0, values: [] }

function dictionaryOf(slots: Array<Json | undefined>, first: number): Dictionary {
  if (slots.length === 0) return NO_VALUES
  const stored = new Map<Json | undefined, number>().set(null, 0).set(undefined, 1)
  const codes = String.fromCharCode(...slots.map(value => stored.get(value) ?? stored.set(value, stored.size).size - 1))
  const values = [...stored.keys()].slice(2) as Json[]
  let bytes = BLOCK_OVERHEAD_BYTES + codes.length * (stored.size > 256 ? 2 : 1)
  for (const value of values) bytes += 8 + heapBytes(value)
  return { first, codes, bytes, values }
}

function heapBytes(value: Json): number {
  if (typeof value === 'string') return 20 + value.length * (/[\u0100-\uffff]/.test(value) ? 2 : 1)
  if (typeof value === 'bigint') return 24 + (value.toString(16).length >> 1)
  return typeof value === 'number' && value !== (value | 0) ? 16 : 0
}

/** Reads a property's values as instants. They are often all distinct, so the column holds them and no dictionary. */
export class TimeReader {
  private readonly cursor: BlockCursor<Block<ArrayLike<number>>>

  constructor(name: string, makesColumns: boolean) {
    this.cursor = new BlockCursor(new MemberName(name), makesColumns ? `times of ${name}` : undefined, timesOf)
  }

  /** `NULL_CODE`, `NO_CODE`, or the instant as `timeCodeOf` gives it. */
  codeAt(place: PackSlot): number {
    const block = this.cursor.blockAt(place)
    if (block === undefined) return NO_CODE
    const at = place.slot - block.first
    return at >= 0 && at < block.codes.length ? block.codes[at] : NULL_CODE
  }

  /** `undefined` if the column does not have it. */
  instantAt(place: PackSlot): Instant | null | undefined {
    const code = this.codeAt(place)
    return code === NULL_CODE ? null : code === NO_CODE ? undefined : instantOfSeconds(code)
  }
}

/** A number that keeps the order of instants, or `NO_CODE` if none stands for this one exactly. */
export function timeCodeOf(instant: Instant | null): number {
  const seconds = instant === null ? undefined : secondsOf(instant)
  return seconds === undefined || seconds === NULL_CODE ? NO_CODE : seconds
}

const NO_TIMES = { first: 0, codes: new Int32Array(), bytes: 0 }

function timesOf(slots: Array<Json | undefined>, first: number): Block<ArrayLike<number>> {
  if (slots.length === 0) return NO_TIMES
  const seconds = slots.map(value =>
    value === null ? NULL_CODE : timeCodeOf(typeof value === 'string' ? parseInstant(value) : null)
  )
  const codes = seconds.every(code => code === (code | 0)) ? new Int32Array(seconds) : new Float64Array(seconds)
  return { first, codes, bytes: TYPED_ARRAY_BYTES + codes.byteLength }
}
