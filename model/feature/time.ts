/** Nanoseconds since 1970 in UTC, or an infinity for an open end. `<` and `>` compare the two kinds exactly. */
export type Instant = bigint | number

export interface InstantLiteral {
  kind: 'date' | 'timestamp'
  value: string
}

const DATE_TIME =
  /^(\d{4})-(\d\d)-(\d\d)(?:[Tt ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d+))?)?(?:[Zz]|([+-])(\d\d)(?::?(\d\d))?)?)?$/

const CANONICAL = /^.{10}T\d\d:\d\d:[0-5]\dZ$/

/** Reads RFC 3339. A date is its first moment and a time with no offset is UTC. `null` for any other text. */
export function parseInstant(text: string): Instant | null {
  const match = DATE_TIME.exec(text)
  // PostgreSQL's two special dates.
  if (match === null) return text === 'infinity' ? Infinity : text === '-infinity' ? -Infinity : null
  const part = (group: number): number => (match[group] === undefined ? 0 : Number(match[group]))
  const [year, month, day, hour, minute, second] = [part(1), part(2), part(3), part(4), part(5), part(6)]
  const [offsetHours, offsetMinutes] = [part(9), part(10)]
  const date = new Date(0)
  date.setUTCFullYear(year, month - 1, day)
  if (
    date.getUTCMonth() !== month - 1 ||
    hour > 23 ||
    minute > 59 ||
    second > 60 ||
    offsetHours > 23 ||
    offsetMinutes > 59
  )
    return null
  const offset = (match[8] === '-' ? -1 : 1) * (offsetHours * 60 + offsetMinutes)
  const seconds = date.getTime() / 1000 + (hour * 60 + minute - offset) * 60 + second
  const nanos = match[7] === undefined ? 0 : Number(match[7].slice(0, 9).padEnd(9, '0'))
  return BigInt(seconds) * 1_000_000_000n + BigInt(nanos)
}

/**
 * The instant in seconds, if `instantOfSeconds` can restore it: a whole second, or a whole microsecond within 136 years
 * of 1970.
 */
export function secondsOf(instant: Instant): number | undefined {
  if (typeof instant === 'number') return instant
  if (instant % 1_000_000_000n === 0n) return Number(instant / 1_000_000_000n)
  const seconds = Number(instant / 1000n) / 1e6
  return instant % 1000n === 0n && Math.abs(seconds) < 2 ** 32 ? seconds : undefined
}

export function instantOfSeconds(seconds: number): Instant {
  if (!Number.isFinite(seconds)) return seconds
  const whole = Math.floor(seconds)
  return BigInt(whole) * 1_000_000_000n + BigInt(1000 * Math.round((seconds - whole) * 1e6))
}

/** A date or timestamp literal in one spelling, UTC with no trailing zeros; `undefined` if the text is neither. */
export function instantLiteral(text: string): InstantLiteral | undefined {
  const instant = parseInstant(text)
  if (typeof instant !== 'bigint') return undefined
  if (text.length === 10) return { kind: 'date', value: text }
  if (CANONICAL.test(text)) return { kind: 'timestamp', value: text }
  const nanos = ((instant % 1_000_000_000n) + 1_000_000_000n) % 1_000_000_000n
  const whole = new Date(Number((instant - nanos) / 1_000_000n)).toISOString()
  if (!/^\d{4}-/.test(whole)) return undefined
  const fraction = nanos === 0n ? '' : `.${nanos.toString().padStart(9, '0').replace(/0+$/, '')}`
  return { kind: 'timestamp', value: `${whole.slice(0, 19)}${fraction}Z` }
}
