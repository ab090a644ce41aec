// The handlers that write: Part 4 of OGC API Features, and /batch.
import type { IncomingHttpHeaders } from 'node:http'
import type { Committed, WriteBatch } from '../../../model/change/write.js'
import type { Collection } from '../../../model/feature/collection.js'
import { type Json, isObject } from '../../../model/feature/json.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { versionOf } from '../../../model/feature/version.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import { type Call, type WriteCall, collectionPath } from '../server/call.js'
import { featureTag, versionsOf } from '../server/entity-tag.js'
import { REPLAY_HEADER } from '../server/headers.js'
import { Problem } from '../server/problem.js'
import { GEOJSON_TYPE, JSON_TYPE, MERGE_PATCH_TYPE, type WriteReply } from '../server/reply.js'
import { positionHeader } from './freshness.js'
import { checkCrs } from './items-request.js'

type Members = Record<string, Json | undefined>

/** What a feature that was read may still carry when it is sent back. */
const FEATURE_MEMBERS = ['type', 'id', 'geometry', 'properties', 'bbox', 'links']

export async function writeBatch(call: WriteCall): Promise<WriteReply> {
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

export async function createFeature(call: WriteCall, collection: Collection): Promise<WriteReply> {
  checkHeaders(call.headers, false)
  const { id, geometry, properties } = featureOf(await call.body.json(GEOJSON_TYPE))
  const committed = await commit(call, [{ op: 'create', collection: collection.id, id, geometry, properties }])
  const newId = encodeURIComponent(String(committed.records[0]?.id))
  return featureReply(201, committed, 'Location', `${call.baseUrl}${collectionPath(collection)}/items/${newId}`)
}

export function replaceFeature(call: WriteCall, collection: Collection): Promise<WriteReply> {
  return writeFeature(call, collection, async () => {
    const { id, geometry, properties } = featureOf(await call.body.json(GEOJSON_TYPE))
    return { op: 'replace', id, geometry, properties }
  })
}

export function patchFeature(call: WriteCall, collection: Collection): Promise<WriteReply> {
  return writeFeature(call, collection, async () => {
    const patch = await call.body.json(MERGE_PATCH_TYPE)
    const { id, geometry, properties, add } = membersOf(patch, 'A patch', [...FEATURE_MEMBERS, 'add'])
    if (properties === null)
      throw new DiscoError(
        'invalid',
        'A patch removes properties one by one, as in {"properties":{"name":null}}. PUT replaces them all.'
      )
    return { op: 'update', id, geometry: await withType(geometry, call, collection), properties, add }
  })
}

export function deleteFeature(call: WriteCall, collection: Collection): Promise<WriteReply> {
  return writeFeature(call, collection, () => Promise.resolve({ op: 'delete' }))
}

/** Writes to the feature that the path names. `readWrite` reads the body, and runs only if the headers are valid. */
async function writeFeature(
  call: WriteCall,
  collection: Collection,
  readWrite: () => Promise<Members>
): Promise<WriteReply> {
  checkHeaders(call.headers, true)
  const id = call.pathParameters.featureId
  const ifMatch = call.headers['if-match']
  const ifVersions = ifMatch === undefined || ifMatch === '*' ? undefined : versionsOf(ifMatch)
  const { id: givenId, ...write } = await readWrite()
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

/** A merge patch may give a geometry's coordinates without its type. The stored feature then supplies the type. */
async function withType(
  patch: Json | undefined,
  { node, pathParameters }: Call,
  collection: Collection
): Promise<Json | undefined> {
  if (!isObject(patch) || patch.type !== undefined) return patch
  const type = (await node.feature(collection.id, pathParameters.featureId))?.parse().geometry?.type
  return type === undefined ? patch : { ...patch, type }
}

/** The node validates the writes. They go ahead even if the client disconnects. */
async function commit({ node, headers }: Call, writes: unknown): Promise<Committed> {
  const idempotencyKey = headers['idempotency-key']?.toString().replace(/^"(.*)"$/, '$1')
  try {
    return await node.write({ writes, idempotencyKey } as WriteBatch)
  } catch (error) {
    throw error instanceof DiscoError && error.kind === 'too-large' ? new Problem(413, error.message) : error
  }
}

/** Unsupported conditional headers are refused: ignoring one would allow a write that its sender meant to stop. */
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

/** Unknown members are refused, because they would otherwise be dropped silently. */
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
