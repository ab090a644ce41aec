/** A JSON string (with its colon, if it is a member name), or a bracket, brace or comma. */
const TOKEN = /("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?|[{}[\],]/g
const decoder = new TextDecoder()

/** A feature's GeoJSON with only the named properties. It cuts the text, since parsing would round a long decimal. */
export function withOnly(json: Uint8Array, names: ReadonlySet<string>): Uint8Array {
  const text = decoder.decode(json)
  const kept: string[] = []
  let depth = 0
  let isInProperties = false
  let head = ''
  let keptFrom: number | undefined
  for (const { 0: token, 1: name, 2: colon, index } of text.matchAll(TOKEN)) {
    if (colon !== undefined) {
      if (depth === 1) isInProperties = name === '"properties"'
      else if (depth === 2 && isInProperties && names.has(JSON.parse(name) as string)) keptFrom = index
    } else if (token === '{' || token === '[') {
      if (++depth === 2 && isInProperties) head = text.slice(0, index + 1)
    } else if (name === undefined) {
      if (depth === 2 && isInProperties) {
        if (keptFrom !== undefined) kept.push(text.slice(keptFrom, index))
        keptFrom = undefined
        if (token === '}') return Buffer.from(head + kept.join() + text.slice(index))
      }
      if (token !== ',') depth--
    }
  }
  return json
}
