import { WRITE_LIMITS } from '../../../model/change/write-check.js'
import { GEOJSON_TYPE, JSON_TYPE, MERGE_PATCH_TYPE } from '../server/reply.js'
import { POSITION_HEADER } from './freshness.js'

/** By method, in lower case. */
type Operations = Record<string, { summary: string } & Record<string, unknown>>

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
const IF_MATCH = {
  name: 'If-Match',
  in: 'header',
  description: 'Write only if the feature still has this ETag.',
  schema: text
}
const IDEMPOTENCY_KEY = {
  name: 'Idempotency-Key',
  in: 'header',
  description: 'The same write under the same key is applied once.',
  schema: { ...text, maxLength: WRITE_LIMITS.keyLength }
}

export function batchOperations(): Operations {
  return {
    post: operation(
      'Several writes, of which all or none are applied',
      [],
      200,
      { [JSON_TYPE]: { schema: BATCH } },
      JSON_TYPE
    )
  }
}

export function itemsOperations(title: string): Operations {
  return {
    post: operation(`Add a feature to ${title}`, [], 201, { [GEOJSON_TYPE]: { schema: FEATURE } }, GEOJSON_TYPE)
  }
}

export function itemOperations(title: string, featureId: object): Operations {
  const parameters = [featureId, IF_MATCH]
  return {
    put: operation(
      `Replace a feature of ${title}`,
      parameters,
      200,
      { [GEOJSON_TYPE]: { schema: FEATURE } },
      GEOJSON_TYPE
    ),
    patch: operation(
      `Change a feature of ${title}`,
      parameters,
      200,
      { [MERGE_PATCH_TYPE]: { schema: PATCH } },
      GEOJSON_TYPE
    ),
    delete: operation(`Delete a feature of ${title}`, parameters, 204)
  }
}

function operation(
  summary: string,
  parameters: object[],
  status: number,
  content?: object,
  replyType?: string
): Operations[string] {
  const problem = { $ref: '#/components/responses/problem' }
  return {
    summary,
    security: [{ writeToken: [] }],
    parameters: [...parameters, IDEMPOTENCY_KEY],
    requestBody: content && { required: true, content },
    responses: {
      [status]: {
        description: 'The back end has committed it.',
        headers: {
          [POSITION_HEADER]: {
            description: 'A read that sends this back shows the write, at any peer.',
            schema: { type: 'integer', format: 'int64' }
          }
        },
        content: replyType === undefined ? undefined : { [replyType]: { schema: object } }
      },
      ...Object.fromEntries([400, 401, 403, 404, 409, 412, 413, 415, 503, 'default'].map(failure => [failure, problem]))
    }
  }
}
