import { type Json, STRING_OR_NUMBER, stringifyJson } from '../../../model/feature/json.js'
import { mergePatch } from '../../merge-patch.js'

/**
 * The text of a feature's property once it is patched. The numbers that the patch leaves alone keep all their digits.
 */
export function patchedJson(featureJson: Uint8Array, name: string, patch: Json): string {
  const { sproperties: properties } = parseMarked(Buffer.from(featureJson).toString()) as Record<
    string,
    Record<string, Json>
  >
  const merged = mergePatch(properties[`s${name}`], parseMarked(stringifyJson(patch)))
  return JSON.stringify(merged).replace(STRING_OR_NUMBER, token =>
    token[1] === 's' ? `"${token.slice(2)}` : token.slice(2, -1)
  )
}

/** Each number becomes a string that starts with `n`. To tell them apart, each string and name gets an `s`. */
function parseMarked(text: string): Json {
  return JSON.parse(
    text.replace(STRING_OR_NUMBER, token => (token[0] === '"' ? `"s${token.slice(1)}` : `"n${token}"`))
  ) as Json
}
