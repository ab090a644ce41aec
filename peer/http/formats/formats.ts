import type { Format } from './format.js'
import { GEOJSON } from './geojson.js'

/** The formats in which features are served. The first is the default. */
export const FORMATS: readonly Format[] = [GEOJSON]

/** The format that a value of `f` selects. The router has already refused any value that selects none. */
export function formatOf(name: string | undefined): Format {
  return name === undefined ? FORMATS[0] : FORMATS.find(({ names }) => names.includes(name))!
}
