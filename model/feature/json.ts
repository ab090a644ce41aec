/** JSON in which integers past 2^53 survive, as `bigint`. */
export type Json = null | boolean | number | bigint | string | Json[] | { [name: string]: Json }

const MAY_HOLD_BIG_INTEGER = /(?<![\d.])\d{16,}(?![\d.eE])/
export const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?/g

export function isObject(value: Json | undefined): value is Record<string, Json> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** Like `JSON.parse`, whose errors it throws. */
export function parseJson(text: string): Json {
  const rounded = JSON.parse(text) as Json
  if (!MAY_HOLD_BIG_INTEGER.test(text)) return rounded
  // Parse again with the big integers quoted. The two results differ exactly where those integers are.
  const quoted = text.replace(STRING_OR_NUMBER, token =>
    /^-?\d{16,}$/.test(token) && !Number.isSafeInteger(Number(token)) ? `"${token}"` : token
  )
  return restoreIntegers(rounded, JSON.parse(quoted) as Json)
}

function restoreIntegers(rounded: Json, quoted: Json): Json {
  if (typeof rounded === 'number') return typeof quoted === 'string' ? BigInt(quoted) : rounded
  if (rounded === null || typeof rounded !== 'object') return rounded
  const members = rounded as Record<string, Json>
  for (const key of Object.keys(members))
    members[key] = restoreIntegers(members[key], (quoted as Record<string, Json>)[key])
  return rounded
}

/** Like `JSON.stringify`, writing a `bigint` as its digits. */
export function stringifyJson(value: unknown): string {
  if (typeof value === 'bigint') return value.toString()
  if (!holdsBigInteger(value)) return JSON.stringify(value)
  if (Array.isArray(value)) return `[${value.map(item => stringifyJson(item ?? null)).join(',')}]`
  const members = Object.entries(value as object).filter(([, member]) => member !== undefined)
  return `{${members.map(([name, member]) => `${JSON.stringify(name)}:${stringifyJson(member)}`).join(',')}}`
}

function holdsBigInteger(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return typeof value === 'bigint'
  return (Array.isArray(value) ? value : Object.values(value)).some(holdsBigInteger)
}
