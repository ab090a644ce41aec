/** Converts the values of typed columns, as in GeoPackage and FlatGeobuf, to JSON. */
import type { PropertyKind } from '../../model/feature/collection.js'
import { type Json, parseJson } from '../../model/feature/json.js'
import { temporalKindOf, timestampOf } from './times.js'

/** Text from a column of a declared kind (`any` is JSON). Text that is not of that kind stays as it is. */
export function textValue(text: string, kind: PropertyKind | null): Json {
  switch (kind) {
    case 'timestamp':
      return text === '' ? null : (timestampOf(text) ?? text)
    case 'date':
      return text === ''
        ? null
        : /^.{10}[T ]00:00:00(\.0+)?Z?$/.test(text) && temporalKindOf(text.slice(0, 10))
          ? text.slice(0, 10)
          : text
    case 'any':
      try {
        return parseJson(text)
      } catch {
        return text
      }
    default:
      return text
  }
}

/** JSON has no NaN and no infinity. */
export function finiteOrNull(value: number): number | null {
  return Number.isFinite(value) ? value : null
}

/** The shortest decimal that a 32-bit float stands for: 0.1, not 0.10000000149011612. */
export function shortFloat(value: number): number | null {
  for (let digits = 6; digits <= 9 && Math.fround(value) === value; digits++) {
    const short = Number(value.toPrecision(digits))
    if (Math.fround(short) === value) return finiteOrNull(short)
  }
  return finiteOrNull(value)
}
