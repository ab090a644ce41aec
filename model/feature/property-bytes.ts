/** Reads one property from a feature's GeoJSON without parsing the rest. */
import { type Json, parseJson } from './json.js'
import type { Pack } from './pack.js'

const QUOTE = 0x22
const COMMA = 0x2c
const COLON = 0x3a
const BACKSLASH = 0x5c
const OPEN_BRACE = 0x7b
const CLOSE_BRACE = 0x7d
/** Setting this bit turns a square bracket into the brace that faces the same way. */
const BRACE_BIT = 0x20
const LETTER_N = 0x6e
const encoder = new TextEncoder()
const decoder = new TextDecoder()

/** Stands for an array, an object, a geometry or an interval, of which a test can only tell that it is not null. */
export const OPAQUE: Json = {}

/** The name of a JSON object's member. */
export class MemberName {
  private quoted: Uint8Array | undefined

  constructor(private readonly name: string) {}

  /** Whether the JSON string from `start` to `end`, quotes included, is this name. */
  isAt(bytes: Uint8Array, start: number, end: number, hasEscapes: boolean): boolean {
    if (hasEscapes) return JSON.parse(decoder.decode(bytes.subarray(start, end))) === this.name
    const quoted = (this.quoted ??= encoder.encode(JSON.stringify(this.name)))
    if (end - start !== quoted.length) return false
    for (let i = 1; i < quoted.length; i++) if (bytes[start + i] !== quoted[i]) return false
    return true
  }
}

const PROPERTIES = new MemberName('properties')

/**
 * The property's value: `null` if it is missing, and `OPAQUE` if it is nested. `undefined` if that would take reading
 * more than `maxBytes`. The feature is read from its end, where the properties nearly always are, so its geometry costs
 * nothing. Any valid JSON will do, and of two members with one name the last counts, as in `JSON.parse`.
 */
export function readProperty(
  { bytes, offsets }: Pack,
  slot: number,
  name: MemberName,
  maxBytes = Infinity
): Json | undefined {
  const last = offsets[slot + 1] - 2
  const first = Math.max(offsets[slot], last - maxBytes)
  let depth = 0
  /** Where the colon is that the next string, a name, belongs to. */
  let colon = -1
  let memberEnd = -1
  let valueStart = -1
  let valueEnd = -1
  for (let at = last; at >= first; at--) {
    const byte = bytes[at]
    if (byte === QUOTE) {
      const end = at + 1
      let hasEscapes = false
      // Every quote inside a string follows a backslash, and the opening one never does.
      for (at--; at >= first && (bytes[at] !== QUOTE || bytes[at - 1] === BACKSLASH); at--)
        if (bytes[at] === BACKSLASH) hasEscapes = true
      if (colon < 0 || at < first) continue
      if (depth === 1) {
        if (PROPERTIES.isAt(bytes, at, end, hasEscapes))
          return valueStart < 0 ? null : valueOf(bytes, valueStart, valueEnd)
        valueStart = -1
      } else if (depth === 2 && valueStart < 0 && name.isAt(bytes, at, end, hasEscapes)) {
        valueStart = colon + 1
        valueEnd = memberEnd
      }
      colon = -1
    } else if (byte === COLON) colon = at
    else if ((byte | BRACE_BIT) === OPEN_BRACE) depth--
    else if ((byte | BRACE_BIT) === CLOSE_BRACE ? ++depth === 2 : byte === COMMA && depth === 2) memberEnd = at
  }
  return first > offsets[slot] ? undefined : null
}

function valueOf(bytes: Uint8Array, start: number, end: number): Json {
  while (bytes[start] < QUOTE) start++
  const byte = bytes[start]
  if (byte === LETTER_N) return null
  if ((byte | BRACE_BIT) === OPEN_BRACE) return OPAQUE
  const text = decoder.decode(bytes.subarray(start, end))
  return byte === QUOTE ? (JSON.parse(text) as string) : parseJson(text)
}
