import { DiscoError, messageOf } from '../../../runtime/errors.js'
import type { Collection } from '../../feature/collection.js'
import { type Json, parseJson } from '../../feature/json.js'
import { checkGeometry } from '../../geometry/check.js'
import type { Expression } from '../expression.js'
import { FILTER_LIMITS } from '../limits.js'
import { bindFilter } from './bind.js'
import { type Syntax, Tally, checkLength, filterError } from './syntax.js'

/** An operator is an object and an array, and a geometry adds a few levels more. */
const MAX_BRACKET_DEPTH = 2 * FILTER_LIMITS.depth + 40
/** The members that stand for what the text encoding writes as a function. */
const FUNCTION_MEMBERS = ['date', 'timestamp', 'interval', 'bbox']

/** A syntax error gives its position, and any other the JSON Pointer of its place. */
export function parseCql2Json(text: string, collection: Collection): Expression {
  checkLength(text)
  checkBrackets(text)
  let json: Json
  try {
    json = parseJson(text)
  } catch (error) {
    throw new DiscoError('invalid', `the filter is not valid JSON: ${messageOf(error).replace(/\p{Cc}/gu, ' ')}`)
  }
  return bindFilter(syntaxOf(json, '', new Tally()), collection)
}

/** Runs before parsing, since whatever walks the parsed value recurses. */
function checkBrackets(text: string): void {
  let depth = 0
  let isInString = false
  for (let i = 0; i < text.length; i++) {
    const character = text[i]
    if (character === '\\') i++
    else if (character === '"') isInString = !isInString
    else if (isInString) continue
    else if (character === ']' || character === '}') depth--
    else if ((character === '[' || character === '{') && ++depth > MAX_BRACKET_DEPTH) {
      throw filterError(`position ${i + 1}`, `nested more than ${FILTER_LIMITS.depth} levels deep`, 'too-large')
    }
  }
}

function syntaxOf(json: Json, pointer: string, tally: Tally): Syntax {
  const place = pointer === '' ? 'the top level' : pointer
  const each = (items: Json[], path: string): Syntax[] =>
    items.map((item, index) => syntaxOf(item, `${path}/${index}`, tally))
  tally.add('nodes', 1, place)
  if (json === null) throw filterError(place, 'null is not a value; test for it with the isNull operator')
  if (typeof json !== 'object') {
    if (typeof json !== 'string' && !Number.isFinite(Number(json))) throw filterError(place, 'the number is too large')
    return { form: 'literal', place, operand: { kind: 'literal', value: json } }
  }
  if (Array.isArray(json)) return { form: 'list', place, items: each(json, pointer) }
  if ('op' in json) {
    if (typeof json.op !== 'string' || !Array.isArray(json.args))
      throw filterError(place, 'expected a string "op" and an array "args"')
    return { form: 'call', place, name: json.op, args: each(json.args, `${pointer}/args`) }
  }
  if ('property' in json) {
    if (typeof json.property !== 'string') throw filterError(place, 'expected "property" to be a string')
    return { form: 'property', place, name: json.property }
  }
  // Before "bbox", which a geometry may have too.
  if ('type' in json) {
    try {
      return { form: 'literal', place, operand: { kind: 'shape', geometry: checkGeometry(json) } }
    } catch (error) {
      throw filterError(place, messageOf(error))
    }
  }
  const name = FUNCTION_MEMBERS.find(member => member in json)
  if (name === undefined)
    throw filterError(
      place,
      `expected a geometry or an object with "op", "property", "${FUNCTION_MEMBERS.join('", "')}"`
    )
  const value = json[name]
  const path = `${pointer}/${name}`
  return { form: 'call', place, name, args: Array.isArray(value) ? each(value, path) : [syntaxOf(value, path, tally)] }
}
