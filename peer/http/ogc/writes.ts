import type { IncomingHttpHeaders } from 'node:http'
import type { Committed, WriteBatch } from '../../../model/change/write.js'
import type { Collection } from '../../../model/feature/collection.js'
import { type Json, isObject } from '../../../model/feature/json.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { versionOf } from '../../../model/feature/version.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import { type Call, collectionPath } from '../server/call.js'
import { featureTag, versionsOf } from '../server/entity-tag.js'
import { Problem } from '../server/problem.js'
import { GEOJSON_TYPE, JSON_TYPE, MERGE_PATCH_TYPE, type WriteReply } from '../server/reply.js'
import type { RequestBody } from '../server/request-body.js'
import { positionHeader } from './freshness.js'
import { checkCrs } from './items-request.js'

export const REPLAY_HEADER = 'Disco-Replay'

export interface WriteCall extends Call {
  body: RequestBody
}

/** By method. */
export type WriteHandlers = Record<string, (call: WriteCall) => Promise<WriteReply>>

type Members = Record<string, Json | undefined>

/** What a feature that was read may still carry when it is sent back. */
const FEATURE_MEMBERS = ['type', 'id', 'geometry', 'properties', 'bbox', 'links']

export const BATCH_WRITES: WriteHandlers = {
  async POST(call) {
    checkHeaders(call.headers, false)
    const { writes } = membersOf(await call.body.json(JSON_TYPE), 'A batch', ['writes'])
    const committed = await commit(call, writes)
    const results = committed.records.map(record =>
      record === null
        ? '{"version":null,"feature":null}'
        : `{"version":"${versionOf(record)}","feature":${Buffer.from(record.json).toString()}}`
    )
    return {
      status: 200,
      headers: [...headersOf(committed), 'Content-Type', JSON_TYPE],
      body: Buffer.from(`{"results":[${results.join()}]}`)
    }
  }
}

export function itemsWrites(collection: Collection): WriteHandlers {
  return {
    async POST(call) {
      checkHeaders(call.headers, false)
      const { id, geometry, properties } = featureOf(await call.body.json(GEOJSON_TYPE))
      const committed = await commit(call, [{ op: 'create', collection: collection.id, id, geometry, properties }])
      const location = `${call.baseUrl}${collectionPath(collection)}/items/${encodeURIComponent(String(committed.records[0]?.id))}`
      return featureReply(201, committed, 'Location', location)
    }
  }
}

export function itemWrites(collection: Collection, id: string): WriteHandlers {
  const handler =
    (describe: (call: WriteCall) => Promise<Members>) =>
    async (call: WriteCall): Promise<WriteReply> => {
      checkHeaders(call.headers, true)
      const ifMatch = call.headers['if-match']
      const ifVersions = ifMatch === undefined || ifMatch === '*' ? undefined : versionsOf(ifMatch)
      const { id: givenId, ...write } = await describe(call)
      if (givenId !== undefined && givenId !== null && (typeof givenId === 'object' || String(givenId) !== id)) {
        throw new DiscoError('invalid', `The body's id is not the URL's, ${quote(id)}. An id cannot be changed.`)
      }
      try {
        const committed = await commit(call, [{ ...write, collection: collection.id, id, ifVersions }])
        return write.op === 'delete' ? { status: 204, headers: headersOf(committed) } : featureReply(200, committed)
      } catch (error) {
        throw ifMatch === '*' && error instanceof DiscoError && error.kind === 'not-found'
          ? new Problem(412, error.message)
          : error
      }
    }
  return {
    PUT: handler(async ({ body }) => {
      const { id: givenId, geometry, properties } = featureOf(await body.json(GEOJSON_TYPE))
      return { op: 'replace', id: givenId, geometry, properties }
    }),
    PATCH: handler(async call => {
      const {
        id: givenId,
        geometry,
        properties,
        add
      } = membersOf(await call.body.json(MERGE_PATCH_TYPE), 'A patch', [...FEATURE_MEMBERS, 'add'])
      if (properties === null)
        throw new DiscoError(
          'invalid',
          'A patch removes properties one by one, as in {"properties":{"name":null}}. PUT replaces them all.'
        )
      return { op: 'update', id: givenId, geometry: await withType(geometry, call, collection, id), properties, add }
    }),
    DELETE: handler(() => Promise.resolve({ op: 'delete' }))
  }
}

/** A merge patch may give new coordinates alone. */
async function withType(
  patch: Json | undefined,
  { node }: Call,
  collection: Collection,
  id: string
): Promise<Json | undefined> {
  if (!isObject(patch) || patch.type !== undefined) return patch
  const type = (await node.feature(collection.id, id))?.parse().geometry?.type
  return type === undefined ? patch : { ...patch, type }
}

/** The node checks the writes. A client that goes away does not call them off. */
async function commit({ node, headers }: Call, writes: unknown): Promise<Committed> {
  const idempotencyKey = headers['idempotency-key']?.toString().replace(/^"(.*)"$/, '$1')
  try {
    return await node.write({ writes, idempotencyKey } as WriteBatch)
  } catch (error) {
    throw error instanceof DiscoError && error.kind === 'too-large' ? new Problem(413, error.message) : error
  }
}

/** A condition that was ignored would let through a write that its sender meant to stop. */
function checkHeaders(headers: IncomingHttpHeaders, takesIfMatch: boolean): void {
  const ignored = ['If-None-Match', 'If-Unmodified-Since', ...(takesIfMatch ? [] : ['If-Match'])].find(
    name => name.toLowerCase() in headers
  )
  if (ignored !== undefined) {
    throw new DiscoError(
      'invalid',
      `This write takes no ${ignored}. Conditions go in If-Match on one feature, or in "ifVersions" in a batch.`
    )
  }
  const crs = headers['content-crs']?.toString()
  if (crs !== undefined) checkCrs('Content-Crs', crs.replace(/^<(.*)>$/, '$1'))
}

function featureOf(body: Json): Members {
  if (!isObject(body) || body.type !== 'Feature') {
    throw new DiscoError(
      'invalid',
      'The body must be one GeoJSON Feature, with "type":"Feature". To write several at once, POST to /batch.'
    )
  }
  return membersOf(body, 'A feature', FEATURE_MEMBERS)
}

/** Any other member would be dropped without a word. */
function membersOf(body: Json, subject: string, known: string[]): Members {
  if (!isObject(body)) throw new DiscoError('invalid', `${subject} must be a JSON object.`)
  const stray = Object.keys(body).find(name => !known.includes(name))
  if (stray !== undefined)
    throw new DiscoError('invalid', `${subject} takes no member ${quote(stray)}, only: ${known.join(', ')}.`)
  return body
}

function featureReply(status: number, committed: Committed, ...headers: string[]): WriteReply {
  const record = committed.records[0] as FeatureRecord
  return {
    status,
    headers: [...headersOf(committed), ...headers, 'ETag', featureTag(record), 'Content-Type', GEOJSON_TYPE],
    body: record.json
  }
}

function headersOf({ position, isReplay }: Committed): string[] {
  return [...positionHeader(position), ...(isReplay ? [REPLAY_HEADER, 'true'] : [])]
}
