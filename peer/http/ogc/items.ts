import type { Collection } from '../../../model/feature/collection.js'
import { encodeId } from '../../../model/feature/feature.js'
import { type FeatureRecord, packRecords } from '../../../model/feature/record.js'
import { type Box, boxContains } from '../../../model/geometry/box.js'
import { runsOf } from '../../../model/query/lazy-records.js'
import { nearestAnswer } from '../../../model/query/nearest.js'
import { pageOf } from '../../../model/query/page.js'
import type { Answer, Page, Query } from '../../../model/query/source.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import { systemClock } from '../../../runtime/system-clock.js'
import { withOnly } from '../formats/chosen-properties.js'
import { type Call, collectionPath, selfUrl } from '../server/call.js'
import { featureTag, pageTag } from '../server/entity-tag.js'
import { HTTP_LIMITS } from '../server/limits.js'
import { GEOJSON_TYPE, JSON_TYPE, type Reply } from '../server/reply.js'
import { queryWith } from '../server/target.js'
import { type Provenance, parseFreshness, provenanceHeaders } from './freshness.js'
import { type ItemsRequest, checkCrs, parseItemsRequest, parseProperties } from './items-request.js'

export async function items(call: Call, collection: Collection): Promise<Reply> {
  const request = parseItemsRequest(call.target.parameters, collection)
  if (request.limit > HTTP_LIMITS.pageFeatures) {
    call.counters.reach('pageFeatures')
    request.limit = HTTP_LIMITS.pageFeatures
  }
  const { filter, limit, after, properties, withinMs, allowPartial } = request
  const freshness = parseFreshness(call.headers)
  const deadlineMs =
    withinMs === undefined ? undefined : systemClock.now() + withinMs - (performance.now() - call.arrivedMs)
  const query: Query = { collection: collection.id, filter, limit, after, freshness, deadlineMs, allowPartial }
  const answer = await (request.nearest === undefined
    ? call.node.query(query, call.signal)
    : nearestPage(call, collection, query, request.nearest))
  return pageReply(
    call,
    select(answer, properties),
    { cache: answer.trace.cache, ageMs: answer.ageMs, isStale: answer.isStale },
    answer.missing
  )
}

export async function item(call: Call, collection: Collection, id: string): Promise<Reply> {
  const { parameters } = call.target
  const crs = parameters.get('crs')
  if (crs !== undefined) checkCrs('crs', crs)
  const properties = parseProperties(parameters.get('properties'), collection)
  const startedMs = performance.now()
  const record = await call.node.feature(collection.id, id, call.signal)
  if (record === undefined)
    throw new DiscoError('not-found', `${quote(collection.id)} has no feature with the id ${quote(id)}.`)
  const page = select({ records: [record], more: false }, properties)
  const links = [
    { rel: 'self', type: GEOJSON_TYPE, href: selfUrl(call) },
    { rel: 'collection', type: JSON_TYPE, href: call.baseUrl + collectionPath(collection) }
  ]
  // The links take the place of the feature's closing brace.
  const body = Buffer.concat([page.records[0].json.subarray(0, -1), Buffer.from(`,"links":${JSON.stringify(links)}}`)])
  return {
    mediaType: GEOJSON_TYPE,
    tag: properties === undefined ? featureTag(record) : pageTag(runsOf(page), page),
    headers: provenanceHeaders({ cache: 'bypass', ageMs: performance.now() - startedMs, isStale: false }),
    byteLength: body.length,
    write: target => body.copy(target)
  }
}

async function nearestPage(
  { node, signal }: Call,
  collection: Collection,
  query: Query,
  search: NonNullable<ItemsRequest['nearest']>
): Promise<Answer> {
  const { center, count, radiusMeters } = search
  const answer = await nearestAnswer(
    node,
    { ...query, limit: count, after: undefined },
    { collection, center, radiusMeters },
    signal
  )
  return { ...answer, ...pageOf(answer.records, query), missing: outermost(answer.missing) }
}

/** Without those that lie inside another. Of equal ones the first stays. */
function outermost(boxes: readonly Box[]): Box[] {
  return boxes.filter(
    (box, i) => !boxes.some((other, j) => boxContains(other, box) && (j < i || !boxContains(box, other)))
  )
}

/** The page with only the named properties. */
function select(page: Page, names: string[] | undefined): Page {
  if (names === undefined) return page
  const wanted = new Set(names)
  const parts = page.records.map(({ id, type, envelope, spansEnvelope, json }) => ({
    id,
    type,
    envelope,
    spansEnvelope,
    json: withOnly(json, wanted)
  }))
  return { ...page, records: packRecords(parts) }
}

function pageReply(call: Call, page: Page, provenance: Provenance, missing: readonly Box[]): Reply {
  const { more, matched } = page
  const runs = runsOf(page)
  const isPartial = missing.length > 0
  const extent = isPartial
    ? `"missing":${JSON.stringify(missing)},`
    : matched === undefined
      ? ''
      : `"numberMatched":${matched},`
  const links = link('self', selfUrl(call)) + (more ? `,${link('next', nextUrl(call, page.records.at(-1)!))}` : '')
  const head =
    `{"type":"FeatureCollection",${provenance.isStale ? '"stale":true,' : ''}${extent}` +
    `"numberReturned":${runs.count},"links":[${links}],"features":[`
  // The closing bracket overwrites the last record's comma.
  const byteLength = Buffer.byteLength(head) + Math.max(1, runs.byteLength) + 1
  return {
    mediaType: GEOJSON_TYPE,
    tag: isPartial ? undefined : pageTag(runs, page, provenance.isStale),
    headers: provenanceHeaders(provenance),
    byteLength,
    write(target) {
      runs.copyTo(target, target.write(head))
      target.write(']}', byteLength - 2, 'latin1')
    }
  }
}

function nextUrl({ baseUrl, target }: Call, last: FeatureRecord): string {
  return `${baseUrl}${target.path}?${queryWith(target, 'after', encodeId(last.id))}`
}

function link(rel: string, href: string): string {
  return `{"rel":"${rel}","type":"${GEOJSON_TYPE}","href":${JSON.stringify(href)}}`
}
