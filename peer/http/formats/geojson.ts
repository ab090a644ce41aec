import type { Steps } from '../../../runtime/steps.js'
import { GEOJSON_TYPE } from '../server/reply.js'
import type { FeatureList } from './feature-list.js'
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
      member('numberReturned', features.runs.count) +
      member('links', links) +
      ',"features":['
    const offset = Buffer.byteLength(head)
    // Every feature in a list has a comma after it, and the last one's must go.
    const tailAt = offset + Math.max(0, features.byteLength - 1)
    const tail = `]${member('explain', explain)}}`
    return {
      byteLength: tailAt + Buffer.byteLength(tail),
      write: target => writeAround(target, head, features, tail, tailAt),
      features: { list: features, offset }
    }
  },

  feature(feature, { links }) {
    const tailAt = feature.byteLength - '},'.length
    const tail = `${member('links', links)}}`
    return {
      byteLength: tailAt + Buffer.byteLength(tail),
      write: target => writeAround(target, '', feature, tail, tailAt)
    }
  }
}

/** The tail overwrites the end of the features. */
function* writeAround(target: Buffer, head: string, features: FeatureList, tail: string, tailAt: number): Steps {
  yield* features.copyTo(target, target.write(head))
  target.write(tail, tailAt)
}

/** A JSON object's member with the comma before it, or nothing if the value is undefined. */
function member(name: string, value: unknown): string {
  return value === undefined ? '' : `,"${name}":${JSON.stringify(value)}`
}
