const [OPEN, CLOSE, COMMA, MINUS, PLUS, POINT, ZERO, EXPONENT] = [...'[],-+.0e'].map(character =>
  character.charCodeAt(0)
)
/**
 * With at most this many digits, both the digits and the power of ten are exact doubles, so their quotient is correctly
 * rounded.
 */
const EXACT_DIGITS = 15
const POWERS_OF_TEN = Array.from({ length: EXACT_DIGITS + 1 }, (_, power) => Number(`1e${power}`))

/**
 * Reads PostGIS's GeoJSON for a geometry that is no collection, allocating nothing, and widens the envelope at
 * `target[at]` by its positions. It reads from the bracket at `from` up to `end`, which is another opening bracket or
 * the last brace. Returns the number of coordinate lists that start there (a point counts as one), or NaN if the text
 * has an empty part, NaN or Infinity, and so cannot be sent as it is.
 */
export function scanEnvelope(json: string, from: number, end: number, target: Float64Array, at: number): number {
  let west = target[at]
  let south = target[at + 1]
  let east = target[at + 2]
  let north = target[at + 3]
  let lists = 0
  let axis = 0
  for (let i = from; i < end;) {
    let code = json.charCodeAt(i)
    if (code === OPEN || code === CLOSE || code === COMMA) {
      const next = json.charCodeAt(++i)
      if (code !== OPEN) continue
      if (next === CLOSE) return NaN
      if (next !== OPEN && json.charCodeAt(i - 2) !== COMMA) lists++
      axis = 0
      continue
    }
    const start = i
    const isNegative = code === MINUS
    let digits = 0
    let mantissa = 0
    let point = -1
    for (
      code = isNegative ? json.charCodeAt(++i) : code;
      code !== COMMA && code !== CLOSE;
      code = json.charCodeAt(++i)
    ) {
      if (code >= ZERO && code <= ZERO + 9) {
        mantissa = mantissa * 10 + (code - ZERO)
        digits++
      } else if (code === POINT) point = digits
      else if (code === EXPONENT || code === MINUS || code === PLUS) digits += EXACT_DIGITS
      else return NaN
    }
    const value =
      digits > EXACT_DIGITS
        ? Number(json.slice(start, i))
        : (isNegative ? -mantissa : mantissa) / POWERS_OF_TEN[point < 0 ? 0 : digits - point]
    if (axis === 0) {
      if (value < west) west = value
      if (value > east) east = value
    } else if (axis === 1) {
      if (value < south) south = value
      if (value > north) north = value
    }
    axis++
  }
  target[at] = west
  target[at + 1] = south
  target[at + 2] = east
  target[at + 3] = north
  return lists
}
