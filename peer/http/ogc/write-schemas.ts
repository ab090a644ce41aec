// The bodies and headers of write requests, as the OpenAPI document describes them.
import { WRITE_LIMITS } from '../../../model/change/write-check.js'
import { GEOJSON_TYPE, JSON_TYPE, MERGE_PATCH_TYPE } from '../server/reply.js'
import type { Parameter } from '../server/route.js'

const text = { type: 'string' }
const object = { type: 'object' }
const members = {
  id: { oneOf: [text, { type: 'number' }] },
  geometry: { ...object, nullable: true },
  properties: { ...object, nullable: true }
}
const add = {
  ...object,
  description: 'Amounts to add to numeric properties.',
  additionalProperties: { type: 'number' }
}
const FEATURE = {
  ...object,
  required: ['type', 'geometry'],
  properties: { type: { ...text, enum: ['Feature'] }, ...members }
}
const PATCH = { ...object, properties: { geometry: members.geometry, properties: object, add } }
const WRITE = {
  ...object,
  required: ['op', 'collection'],
  properties: {
    op: { ...text, enum: ['create', 'replace', 'update', 'delete'] },
    collection: text,
    ...members,
    add,
    ifVersions: { type: 'array', items: text }
  }
}
const BATCH = {
  ...object,
  required: ['writes'],
  properties: { writes: { type: 'array', minItems: 1, maxItems: WRITE_LIMITS.writes, items: WRITE } }
}

export const FEATURE_BODY = { mediaType: GEOJSON_TYPE, schema: FEATURE }
export const PATCH_BODY = { mediaType: MERGE_PATCH_TYPE, schema: PATCH }
export const BATCH_BODY = { mediaType: JSON_TYPE, schema: BATCH }

export const IF_MATCH: Parameter = {
  name: 'If-Match',
  in: 'header',
  description: 'Write only if the feature still has this ETag.',
  schema: text
}
export const IDEMPOTENCY_KEY: Parameter = {
  name: 'Idempotency-Key',
  in: 'header',
  description: 'The same write under the same key is applied once.',
  schema: { ...text, maxLength: WRITE_LIMITS.keyLength }
}
