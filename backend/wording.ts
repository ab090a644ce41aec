import { type Json, stringifyJson } from '../model/json.js'

const MAX_SHOWN_CHARACTERS = 40

/** A value for a message, cut short if it is long. */
export function shown (value: Json): string {
  const text = stringifyJson(value)
  return text.length > MAX_SHOWN_CHARACTERS ? `${text.slice(0, MAX_SHOWN_CHARACTERS)}…` : text
}
