import type { ArithmeticOperator } from '../expression.js'

export type Numeric = number | bigint

/** Integers are exact below this size and rounded above it, so that no filter can grow a huge one. */
const EXACT_BELOW = 2 ** 128

export function isNumeric(value: unknown): value is Numeric {
  return typeof value === 'number' || typeof value === 'bigint'
}

/** A number's text as its value: a `bigint` only for plain digits that a `number` would round. */
export function numericOf(text: string): Numeric {
  return /^[+-]?\d+$/.test(text) ? narrowed(BigInt(text)) : Number(text)
}

/** `/` keeps the fraction, `div` drops it, and `%` has the dividend's sign. `null` where the result is not finite. */
export function calculate(operator: ArithmeticOperator, a: Numeric, b: Numeric): Numeric | null {
  const rounded = calculateRounded(operator, Number(a), Number(b))
  if (!Number.isFinite(rounded)) return null
  const mayBeInexact = typeof a === 'bigint' || typeof b === 'bigint' || Math.abs(rounded) > Number.MAX_SAFE_INTEGER
  if (!mayBeInexact || !isExactInteger(a) || !isExactInteger(b) || Math.abs(rounded) >= EXACT_BELOW) return rounded
  const exact = calculateExact(operator, BigInt(a), BigInt(b))
  return exact === undefined ? rounded : narrowed(exact)
}

function calculateRounded(operator: ArithmeticOperator, a: number, b: number): number {
  switch (operator) {
    case '+':
      return a + b
    case '-':
      return a - b
    case '*':
      return a * b
    case '/':
      return a / b
    case '%':
      return a % b
    case 'div':
      return Math.trunc(a / b)
    case '^':
      return a ** b
  }
}

function calculateExact(operator: ArithmeticOperator, a: bigint, b: bigint): bigint | undefined {
  switch (operator) {
    case '+':
      return a + b
    case '-':
      return a - b
    case '*':
      return a * b
    case '/':
      return a % b === 0n ? a / b : undefined
    case '%':
      return a % b
    case 'div':
      return a / b
    case '^':
      return b >= 0n && b <= 128n ? a ** b : undefined
  }
}

function isExactInteger(value: Numeric): boolean {
  return typeof value === 'bigint' || Number.isSafeInteger(value)
}

function narrowed(value: bigint): Numeric {
  return Number.isSafeInteger(Number(value)) ? Number(value) : value
}
