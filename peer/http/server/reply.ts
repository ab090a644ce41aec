import { textTag } from './entity-tag.js'

export const JSON_TYPE = 'application/json'
export const GEOJSON_TYPE = 'application/geo+json'
export const MERGE_PATCH_TYPE = 'application/merge-patch+json'
export const SCHEMA_TYPE = 'application/schema+json'
export const OPENAPI_TYPE = 'application/vnd.oai.openapi+json;version=3.0'
export const HTML_TYPE = 'text/html; charset=utf-8'

/** A successful answer. Its body is written only if it is sent, and straight into the buffer that is sent. */
export interface Reply {
  mediaType: string
  /** Without one, nobody may store the reply. */
  tag: string | undefined
  /** Names and values, alternating. */
  headers?: string[]
  byteLength: number
  /** Fills the first `byteLength` bytes. */
  write: (target: Buffer) => void
}

export interface WriteReply {
  status: number
  /** Names and values, alternating. */
  headers: string[]
  body?: Uint8Array
}

export function textReply(mediaType: string, text: string): Reply {
  return { mediaType, tag: textTag(text), byteLength: Buffer.byteLength(text), write: target => target.write(text) }
}

export function jsonReply(value: object, mediaType = JSON_TYPE): Reply {
  return textReply(mediaType, JSON.stringify(value))
}
