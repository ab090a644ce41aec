import { type Json, STRING_OR_NUMBER, isObject, stringifyJson } from '../../../model/json.js'

/** RFC 7396. */
export function mergePatch (target: Json | undefined, patch: Json): Json {
  if (!isObject(patch)) return patch
  const members = new Map(isObject(target) ? Object.entries(target) : [])
  for (const [name, value] of Object.entries(patch)) {
    if (value === null) members.delete(name)
    else members.set(name, mergePatch(members.get(name), value))
  }
  return Object.fromEntries(members)
}

/** The text of a feature's property once it is patched. The numbers that the patch leaves alone keep all their digits. */
export function patchedJson (featureJson: Uint8Array, name: string, patch: Json): string {
  const { sproperties: properties } = parseMarked(Buffer.from(featureJson).toString()) as Record<string, Record<string, Json>>
  const merged = mergePatch(properties[`s${name}`], parseMarked(stringifyJson(patch)))
  return JSON.stringify(merged).replace(STRING_OR_NUMBER, token => token[1] === 's' ? `"${token.slice(2)}` : token.slice(2, -1))
}

/** Each number becomes a string that starts with `n`. To tell them apart, each string and name gets an `s`. */
function parseMarked (text: string): Json {
  return JSON.parse(text.replace(STRING_OR_NUMBER, token => token[0] === '"' ? `"s${token.slice(1)}` : `"n${token}"`)) as Json
}
