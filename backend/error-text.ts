import { type Json, stringifyJson } from '../model/feature/json.js'

const MAX_SHOWN_CHARACTERS = 40
const MAX_LISTED_NAMES = 30

/** A value as JSON for an error message, cut short if it is long. */
export function previewOf(value: Json): string {
  const text = stringifyJson(value)
  return text.length > MAX_SHOWN_CHARACTERS ? `${text.slice(0, MAX_SHOWN_CHARACTERS)}…` : text
}

/** A quoted list of names for an error message, cut short if it is long. */
export function listNames(names: readonly string[]): string {
  const listed =
    names
      .slice(0, MAX_LISTED_NAMES)
      .map(name => JSON.stringify(name.slice(0, 60)))
      .join(', ') || 'none'
  return names.length > MAX_LISTED_NAMES ? `${listed} and ${names.length - MAX_LISTED_NAMES} more` : listed
}
