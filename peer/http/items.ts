import type { Collection } from '../../model/collection.js'
import { DiscoError } from '../../model/errors.js'
import { encodeId } from '../../model/feature.js'
import type { Freshness } from '../../model/freshness.js'
import { nearest } from '../../model/nearest.js'
import { pageOf } from '../../model/page.js'
import { type FeatureRecord, copyRecords, packFeatures, totalByteLength } from '../../model/record.js'
import { quote } from '../../model/scanner.js'
import type { Page, Queryable, Trace } from '../../model/source.js'
import { type Call, collectionPath, selfUrl } from './call.js'
import { featureTag, pageTag } from './entity-tag.js'
import { type Provenance, parseFreshness, provenanceHeaders } from './freshness.js'
import { type ItemsRequest, checkCrs, parseItemsRequest, parseProperties } from './items-request.js'
import { HTTP_LIMITS } from './limits.js'
import { GEOJSON_TYPE, JSON_TYPE, type Reply } from './reply.js'
import { queryWith } from './target.js'

export async function items (call: Call, collection: Collection): Promise<Reply> {
  const request = parseItemsRequest(call.target.parameters, collection)
  if (request.limit > HTTP_LIMITS.pageFeatures) {
    call.counters.reach('pageFeatures')
    request.limit = HTTP_LIMITS.pageFeatures
  }
  const { filter, limit, after, properties } = request
  const freshness = parseFreshness(call.headers)
  if (request.nearest !== undefined) {
    const { page, provenance } = await nearestPage(call, collection, request, request.nearest, freshness)
    return pageReply(call, select(page, properties, collection), provenance)
  }
  const answer = await call.node.query({ collection: collection.id, filter, limit, after, freshness }, call.signal)
  return pageReply(call, select(answer, properties, collection), { cache: answer.trace.cache, ageMs: answer.ageMs, isStale: answer.isStale })
}

export async function item (call: Call, collection: Collection, id: string): Promise<Reply> {
  const { parameters } = call.target
  const crs = parameters.get('crs')
  if (crs !== undefined) checkCrs('crs', crs)
  const properties = parseProperties(parameters.get('properties'), collection)
  const startedMs = performance.now()
  const record = await call.node.feature(collection.id, id, call.signal)
  if (record === undefined) throw new DiscoError('not-found', `${quote(collection.id)} has no feature with the id ${quote(id)}.`)
  const page = select({ records: [record], more: false }, properties, collection)
  const links = [
    { rel: 'self', type: GEOJSON_TYPE, href: selfUrl(call) },
    { rel: 'collection', type: JSON_TYPE, href: call.baseUrl + collectionPath(collection) }
  ]
  // The links take the place of the feature's closing brace.
  const body = Buffer.concat([page.records[0].json.subarray(0, -1), Buffer.from(`,"links":${JSON.stringify(links)}}`)])
  return {
    mediaType: GEOJSON_TYPE,
    tag: properties === undefined ? featureTag(record) : pageTag(page),
    headers: provenanceHeaders({ cache: 'bypass', ageMs: performance.now() - startedMs, isStale: false }),
    byteLength: body.length,
    write: target => body.copy(target)
  }
}

/** The search takes several queries, and is a hit only if each was. It is as old as the oldest. */
async function nearestPage (
  { node, signal }: Call, collection: Collection, request: ItemsRequest, search: NonNullable<ItemsRequest['nearest']>, freshness: Freshness | undefined
): Promise<{ page: Page, provenance: Provenance }> {
  let asOfMs = performance.now()
  let isStale = false
  const outcomes = new Set<Trace['cache']>()
  const traced: Queryable = {
    async query (query, signal) {
      const answer = await node.query({ ...query, freshness }, signal)
      asOfMs = Math.min(asOfMs, performance.now() - answer.ageMs)
      isStale ||= answer.isStale
      outcomes.add(answer.trace.cache)
      return answer
    }
  }
  const records = await nearest(traced, { collection, filter: request.filter, ...search }, signal)
  const cache = outcomes.size > 1 ? (outcomes.has('hit') || outcomes.has('partial') ? 'partial' : 'miss') : [...outcomes][0] ?? 'hit'
  return { page: { ...pageOf(records, request), matched: records.length }, provenance: { cache, ageMs: performance.now() - asOfMs, isStale } }
}

/** The page with only the named properties. */
function select (page: Page, names: string[] | undefined, { typeProperty }: Collection): Page {
  if (names === undefined) return page
  const wanted = new Set(names)
  const features = page.records.map(record => {
    const { id, geometry, properties } = record.feature()
    return { id, geometry, properties: Object.fromEntries(Object.entries(properties).filter(([name]) => wanted.has(name))) }
  })
  return { ...page, records: packFeatures(features, typeProperty) }
}

function pageReply (call: Call, page: Page, provenance: Provenance): Reply {
  const { records, more, matched } = page
  const links = link('self', selfUrl(call)) + (more ? `,${link('next', nextUrl(call, records[records.length - 1]))}` : '')
  const head = `{"type":"FeatureCollection",${provenance.isStale ? '"stale":true,' : ''}${matched === undefined ? '' : `"numberMatched":${matched},`}` +
    `"numberReturned":${records.length},"links":[${links}],"features":[`
  // The closing bracket overwrites the last record's comma.
  const byteLength = Buffer.byteLength(head) + Math.max(1, totalByteLength(records)) + 1
  return {
    mediaType: GEOJSON_TYPE,
    tag: pageTag(page, provenance.isStale),
    headers: provenanceHeaders(provenance),
    byteLength,
    write (target) {
      copyRecords(records, target, target.write(head))
      target.write(']}', byteLength - 2, 'latin1')
    }
  }
}

function nextUrl ({ baseUrl, target }: Call, last: FeatureRecord): string {
  return `${baseUrl}${target.path}?${queryWith(target, 'after', encodeId(last.id))}`
}

function link (rel: string, href: string): string {
  return `{"rel":"${rel}","type":"${GEOJSON_TYPE}","href":${JSON.stringify(href)}}`
}
