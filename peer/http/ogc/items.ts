// The handlers that read features: /items and /items/{featureId}.
import type { Collection } from '../../../model/feature/collection.js'
import { encodeId } from '../../../model/feature/feature.js'
import { type FeatureRecord, packRecords } from '../../../model/feature/record.js'
import { type Box, boxContains } from '../../../model/geometry/box.js'
import { runsOf } from '../../../model/query/lazy-records.js'
import { pageOf } from '../../../model/query/page.js'
import type { Plan } from '../../../model/query/plan.js'
import type { Answer, Page, Query } from '../../../model/query/source.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import { withOnly } from '../formats/chosen-properties.js'
import type { Link } from '../formats/format.js'
import { formatOf } from '../formats/formats.js'
import { type Call, collectionPath, selfUrl } from '../server/call.js'
import { featureTag, pageTag } from '../server/entity-tag.js'
import { HTTP_LIMITS } from '../server/limits.js'
import { JSON_TYPE, type Reply } from '../server/reply.js'
import { queryWith } from '../server/target.js'
import { type Queryable, parseExplain, recordingPlans, tagWithPlans } from './explain.js'
import { parseFreshness, provenanceHeaders } from './freshness.js'
import { type ItemsRequest, checkCrs, parseItemsRequest, parseProperties } from './items-request.js'

export async function items(call: Call, collection: Collection): Promise<Reply> {
  const { parameters } = call.target
  const plans: Plan[] | undefined = parseExplain(parameters.get('explain')) ? [] : undefined
  const request = parseItemsRequest(parameters, collection)
  if (request.limit > HTTP_LIMITS.pageFeatures) {
    call.counters.limits.reached('pageFeatures')
    request.limit = HTTP_LIMITS.pageFeatures
  }
  const { filter, limit, after, properties, withinMs, allowPartial } = request
  const freshness = parseFreshness(call.headers)
  const deadlineMs = withinMs === undefined ? undefined : call.arrivedMs + withinMs
  const query: Query = { collection: collection.id, filter, limit, after, freshness, deadlineMs, allowPartial }
  const node = plans === undefined ? call.node : recordingPlans(call.node, plans)
  const answer = await (request.nearest === undefined
    ? node.query(query, call.signal)
    : nearestPage(node, query, request.nearest, call.signal))
  return pageReply(call, answer, select(answer, properties), plans)
}

export async function item(call: Call, collection: Collection): Promise<Reply> {
  const { parameters } = call.target
  const id = call.pathParameters.featureId
  const crs = parameters.get('crs')
  if (crs !== undefined) checkCrs('crs', crs)
  const properties = parseProperties(parameters.get('properties'), collection)
  const freshness = parseFreshness(call.headers)
  const {
    records: [record],
    trace,
    ageMs,
    isStale
  } = await call.node.item({ collection: collection.id, id, freshness }, call.signal)
  if (record === undefined)
    throw new DiscoError('not-found', `${quote(collection.id)} has no feature with the id ${quote(id)}.`)
  const page = select({ records: [record], more: false }, properties)
  const format = formatOf(parameters.get('f'))
  const links = [
    { rel: 'self', type: format.mediaType, href: selfUrl(call) },
    { rel: 'collection', type: JSON_TYPE, href: call.baseUrl + collectionPath(collection) }
  ]
  return {
    ...format.feature(page.records[0], { links }),
    mediaType: format.mediaType,
    tag: properties === undefined ? featureTag(record) : pageTag(runsOf(page), page),
    headers: provenanceHeaders({ cache: trace.cache, ageMs, isStale })
  }
}

async function nearestPage(
  node: Queryable,
  query: Query,
  search: NonNullable<ItemsRequest['nearest']>,
  signal: AbortSignal
): Promise<Answer> {
  const { center, count, radiusMeters = Infinity } = search
  const answer = await node.query(
    { ...query, limit: count, after: undefined, nearest: { center, radiusMeters } },
    signal
  )
  return { ...answer, ...pageOf(answer.records, query), missing: outermost(answer.missing) }
}

/** Drops each box that lies inside another. Of equal boxes, the first is kept. */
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

function pageReply(call: Call, answer: Answer, page: Page, plans: Plan[] | undefined): Reply {
  const { missing, isStale, ageMs } = answer
  const isPartial = missing.length > 0
  const format = formatOf(call.target.parameters.get('f'))
  const { mediaType } = format
  const runs = runsOf(page)
  const links: Link[] = [{ rel: 'self', type: mediaType, href: selfUrl(call) }]
  if (page.more) links.push({ rel: 'next', type: mediaType, href: nextUrl(call, page.records.at(-1)!) })
  const numberMatched = isPartial ? undefined : page.matched
  const { byteLength, write } = format.page(runs, { links, isStale, missing, numberMatched, explain: plans })
  const tag = isPartial ? undefined : pageTag(runs, page, isStale)
  return {
    mediaType,
    tag: tag === undefined || plans === undefined ? tag : tagWithPlans(tag, plans),
    headers: provenanceHeaders({ cache: answer.trace.cache, ageMs, isStale }),
    byteLength,
    write
  }
}

function nextUrl({ baseUrl, target }: Call, last: FeatureRecord): string {
  return `${baseUrl}${target.path}?${queryWith(target, 'after', encodeId(last.id))}`
}
