import type { Steps } from '../../../runtime/steps.js'
import type { JobLimits } from '../../../runtime/job.js'
import type { FeatureList } from '../formats/feature-list.js'
import { textTag } from './entity-tag.js'

export const JSON_TYPE = 'application/json'
export const GEOJSON_TYPE = 'application/geo+json'
export const MERGE_PATCH_TYPE = 'application/merge-patch+json'
export const SCHEMA_TYPE = 'application/schema+json'
export const OPENAPI_TYPE = 'application/vnd.oai.openapi+json;version=3.0'
export const HTML_TYPE = 'text/html; charset=utf-8'

/** A body that is written only if it is sent, and then straight into the buffer that goes to the socket. */
export interface ReplyBody {
  byteLength: number
  /** Fills the first `byteLength` bytes: at once, or by the steps that it returns. */
  write: (target: Buffer) => Steps | undefined
  /** Features that stand in the body as in their list, from this offset on. They are quicker to compress. */
  features?: { list: FeatureList; offset: number }
}

/** The successful response to a read. */
export interface Reply extends ReplyBody {
  mediaType: string
  /** The entity tag. A reply without one is sent with `no-store`. */
  tag: string | undefined
  /** Names and values, alternating. */
  headers?: string[]
  /** When the work of writing and compressing it is given up. */
  limits?: JobLimits
}

export interface WriteReply {
  status: number
  /** Names and values, alternating. */
  headers: string[]
  body?: Uint8Array
}

export function textReply(mediaType: string, text: string): Reply {
  return {
    mediaType,
    tag: textTag(text),
    byteLength: Buffer.byteLength(text),
    write: target => void target.write(text)
  }
}

export function jsonReply(value: object, mediaType = JSON_TYPE): Reply {
  return textReply(mediaType, JSON.stringify(value))
}
