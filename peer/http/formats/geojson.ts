import type { Runs } from '../../../model/feature/pack.js'
import { GEOJSON_TYPE } from '../server/reply.js'
import type { Format } from './format.js'

/** Features are cached as GeoJSON, so this format copies their bytes into the response and parses nothing. */
export const GEOJSON: Format = {
  names: ['json', 'geojson'],
  mediaType: GEOJSON_TYPE,

  page(features, { links, isStale, missing, numberMatched, explain }) {
    const head =
      '{"type":"FeatureCollection"' +
      member('stale', isStale ? true : undefined) +
      member('missing', missing.length > 0 ? missing : undefined) +
      member('numberMatched', numberMatched) +
      member('numberReturned', features.count) +
      member('links', links) +
      ',"features":['
    const tail = `]${member('explain', explain)}}`
    return {
      byteLength: Buffer.byteLength(head) + listByteLength(features) + Buffer.byteLength(tail),
      write: target => target.write(tail, copyList(features, target, target.write(head)))
    }
  },

  feature({ json }, { links }) {
    const unclosed = json.subarray(0, -1)
    const tail = `${member('links', links)}}`
    return {
      byteLength: unclosed.length + Buffer.byteLength(tail),
      write(target) {
        target.set(unclosed)
        target.write(tail, unclosed.length)
      }
    }
  }
}

/** A JSON object's member with the comma before it, or nothing if the value is undefined. */
function member(name: string, value: unknown): string {
  return value === undefined ? '' : `,"${name}":${JSON.stringify(value)}`
}

/** A pack stores a comma after every feature. A list needs all of them but the last. */
function listByteLength({ byteLength }: Runs): number {
  return Math.max(0, byteLength - 1)
}

/** Writes the features with commas between them, in one copy for each run. Returns the end offset. */
function copyList(features: Runs, target: Uint8Array, offset: number): number {
  const { packs, bounds } = features
  const end = offset + listByteLength(features)
  for (let i = 0; offset < end; i++) {
    const { bytes, offsets } = packs[i]
    const from = offsets[bounds[2 * i]]
    const length = Math.min(offsets[bounds[2 * i + 1]] - from, end - offset)
    target.set(bytes.subarray(from, from + length), offset)
    offset += length
  }
  return end
}
