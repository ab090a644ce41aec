/** What a filter reads of a feature. A test that reads just one thing runs once for each distinct value of it. */
import type { Steps } from '../../runtime/steps.js'
import type { Json } from '../feature/json.js'
import type { Pack } from '../feature/pack.js'
import { MemberName, readProperty } from '../feature/property-bytes.js'
import { NO_CODE, NULL_CODE, TimeReader, ValueReader, timeCodeOf } from '../feature/property-columns.js'
import type { FeatureRecord } from '../feature/record.js'
import { type Instant, parseInstant } from '../feature/time.js'
import { type Effort, SHORT_TEXT } from './effort.js'
import type { Truth } from './expression.js'
import type { Test } from './predicates/spatial.js'

/** One filter makes at most so many columns. A pack keeps only a few dozen, which must not push each other out. */
const MAX_FILTER_COLUMNS = 16
const MAX_REMEMBERED_TYPES = 4096

export interface Input {
  /** The same test, which must depend on this input alone, remembering its answers. */
  memoize: (test: Test) => Test
}

/** An operand's value, or a condition's. */
export interface Reader<Value> {
  read: (record: FeatureRecord) => Value | null
  /** All that it depends on; `undefined` for nothing. */
  input: Input | undefined
  /** The value, where it is the same for every feature and has been worked out. */
  fixed?: Value | null
}

/** More than one input, or the geometry. */
export const SEVERAL: Input = { memoize: test => test }

export function inputOf(readers: ReadonlyArray<Reader<unknown>>): Input | undefined {
  let found: Input | undefined
  for (const { input } of readers) if (input !== undefined) found = (found ?? input) === input ? input : SEVERAL
  return found
}

export const TYPE_READER: Reader<string> = { read: record => record.type, input: { memoize: memoizeByType } }

/** One filter's readers of properties. */
export class Inputs {
  private readonly properties = new Map<string, { value?: Reader<Json>; time?: TimeInput }>()
  private columns = 0
  /** The codes of the instants that the filter names. */
  private readonly timeCodes: number[] = []
  private bounds: number[] | undefined

  constructor(private readonly effort: Effort) {}

  value(name: string): Reader<Json> {
    return (this.property(name).value ??= this.valueReader(name, this.columns++ < MAX_FILTER_COLUMNS))
  }

  /** A property as an instant. Every fixed instant that it is compared with must be passed to `noteInstant`. */
  instant(name: string): Reader<Instant> {
    return this.time(name).instant
  }

  /** IS NULL for a property that holds times, from the same column as its instants. */
  timeIsNull(name: string): Reader<boolean> {
    return this.time(name).isNull
  }

  noteInstant(instant: Instant): void {
    this.timeCodes.push(timeCodeOf(instant))
  }

  private property(name: string): { value?: Reader<Json>; time?: TimeInput } {
    return this.properties.get(name) ?? this.properties.set(name, {}).get(name)!
  }

  private valueReader(name: string, makesColumns: boolean): Reader<Json> {
    const values = new ValueReader(name, makesColumns)
    const read = (record: FeatureRecord): Json => {
      const value = values.valueAt(record)
      if (value !== undefined) return value
      return this.effort.run(record, values, record.byteLength / 4, readInSteps(record.pack, record.slot, name))
    }
    return { read, input: { memoize: test => memoizeByValue(test, values) } }
  }

  private time(name: string): TimeInput {
    return (this.property(name).time ??= this.timeInput(name))
  }

  private timeInput(name: string): TimeInput {
    const times = new TimeReader(name, this.columns++ < MAX_FILTER_COLUMNS)
    let unlisted: Reader<Json> | undefined
    const valueOf = (record: FeatureRecord): Json => (unlisted ??= this.valueReader(name, false)).read(record)
    const instantOf = (record: FeatureRecord): Instant | null => {
      const instant = times.instantAt(record)
      if (instant !== undefined) return instant
      const text = valueOf(record)
      if (typeof text !== 'string') return null
      return text.length <= SHORT_TEXT
        ? parseInstant(text)
        : this.effort.run(record, times, text.length, parseInSteps(text))
    }
    const isNull = (record: FeatureRecord): boolean => {
      const code = times.codeAt(record)
      return code === NO_CODE ? valueOf(record) === null : code === NULL_CODE
    }
    const input: Input = { memoize: test => this.memoizeByRank(test, times) }
    return { instant: { read: instantOf, input }, isNull: { read: isNull, input } }
  }

  /** All the times that lie between the same two of the filter's instants give the same answer. */
  private memoizeByRank(test: Test, times: TimeReader): Test {
    const truths: Array<Truth | undefined> = []
    return record => {
      const code = times.codeAt(record)
      // The filter may name more instants after this test, so they are sorted only when it first runs.
      const bounds = (this.bounds ??= this.timeCodes.includes(NO_CODE)
        ? UNRANKED
        : this.timeCodes.sort((a, b) => a - b))
      if (code === NO_CODE || bounds === UNRANKED) return test(record)
      const rank = code === NULL_CODE ? 0 : rankAmong(bounds, code)
      const known = truths[rank]
      return known === undefined ? (truths[rank] = test(record)) : known
    }
  }
}

interface TimeInput {
  instant: Reader<Instant>
  isNull: Reader<boolean>
}

/** In place of the filter's instants, if one has no code. */
const UNRANKED: number[] = []

/** From 1: odd between two of the sorted bounds, and even at one. */
function rankAmong(bounds: readonly number[], code: number): number {
  let low = 0
  for (let high = bounds.length; low < high;) {
    const middle = (low + high) >> 1
    if (bounds[middle] < code) low = middle + 1
    else high = middle
  }
  return 2 * low + (low < bounds.length && bounds[low] === code ? 2 : 1)
}

/** Codes differ from block to block, so each answer is kept with its value, and nothing is cleared between blocks. */
function memoizeByValue(test: Test, reader: ValueReader): Test {
  const values: Json[] = []
  const truths: Truth[] = []
  let ofNull: Truth | undefined
  return record => {
    const code = reader.codeAt(record)
    if (code === NULL_CODE) return ofNull === undefined ? (ofNull = test(record)) : ofNull
    if (code === NO_CODE) return test(record)
    const value = reader.decode(code)
    if (values[code] !== value) {
      truths[code] = test(record)
      values[code] = value
    }
    return truths[code]
  }
}

function memoizeByType(test: Test): Test {
  const truths = new Map<string | null, Truth>()
  // A cell keeps like types together, so the last answer is usually the next.
  let lastType: string | null | undefined
  let lastTruth: Truth = null
  return record => {
    const { type } = record
    if (type === lastType) return lastTruth
    let truth = truths.get(type)
    if (truth === undefined) {
      truth = test(record)
      if (truths.size < MAX_REMEMBERED_TYPES && (type?.length ?? 0) <= SHORT_TEXT) truths.set(type, truth)
    }
    lastType = type
    return (lastTruth = truth)
  }
}

function* readInSteps(pack: Pack, slot: number, name: string): Steps<Json> {
  yield
  return readProperty(pack, slot, new MemberName(name)) as Json
}

function* parseInSteps(text: string): Steps<Instant | null> {
  yield
  return parseInstant(text)
}
