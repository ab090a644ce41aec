// The handlers that read features: /items and /items/{featureId}.
import type { Steps } from '../../../runtime/steps.js'
import type { Collection } from '../../../model/feature/collection.js'
import { encodeId } from '../../../model/feature/feature.js'
import type { Runs } from '../../../model/feature/pack.js'
import { type Box, boxContains } from '../../../model/geometry/box.js'
import { runsOf } from '../../../model/query/lazy-records.js'
import { pageOf } from '../../../model/query/page.js'
import type { Answer, Page, Query } from '../../../model/query/source.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import type { JobLimits } from '../../../runtime/job.js'
import { chooseProperties } from '../formats/chosen-properties.js'
import { type FeatureList, WholeFeatures } from '../formats/feature-list.js'
import type { Link } from '../formats/format.js'
import { formatOf } from '../formats/formats.js'
import { type Call, collectionPath, selfUrl } from '../server/call.js'
import { featureTag, hashFeatures, pageTag } from '../server/entity-tag.js'
import { HTTP_LIMITS } from '../server/limits.js'
import { JSON_TYPE, type Reply } from '../server/reply.js'
import { inTurns } from '../server/steps.js'
import { queryWith } from '../server/target.js'
import { parseExplain, tagWithPlans } from './explain.js'
import { parseFreshness, provenanceHeaders } from './freshness.js'
import { type ItemsRequest, checkCrs, parseItemsRequest, parseProperties } from './items-request.js'
import { parseInTurns } from './long-filters.js'
import { encodeNearestCursor, nearestPage } from './nearest-pages.js'

export async function items(call: Call, collection: Collection): Promise<Reply> {
  const { parameters } = call.target
  const explain = parseExplain(parameters.get('explain'))
  const parsing = parseInTurns(call, () => parseItemsRequest(parameters, collection))
  const request = parsing instanceof Promise ? await parsing : parsing
  if (request.limit > HTTP_LIMITS.pageFeatures) {
    call.counters.limits.reached('pageFeatures')
    request.limit = HTTP_LIMITS.pageFeatures
  }
  const { filter, limit, after, nearest, withinMs, allowPartial } = request
  const freshness = parseFreshness(call.headers)
  const deadlineMs = withinMs === undefined ? undefined : call.arrivedMs + withinMs
  const query: Query = { collection: collection.id, filter, limit, after, freshness, deadlineMs, allowPartial, explain }
  if (nearest !== undefined) {
    query.limit = nearest.count
    query.after = undefined
    query.nearest = { center: nearest.center, radiusMeters: nearest.radiusMeters ?? Infinity }
  }
  const answer = await call.node.query(query, call.signal)
  // A partial answer is made of what there is at the deadline, so it can only be written after it.
  const limits = { signal: call.signal, deadlineMs: allowPartial ? undefined : deadlineMs }
  return inTurns(pageReply(call, request, answer, limits), limits)
}

export async function item(call: Call, collection: Collection): Promise<Reply> {
  const { parameters } = call.target
  const id = call.pathParameters.featureId
  const crs = parameters.get('crs')
  if (crs !== undefined) checkCrs('crs', crs)
  const properties = parseProperties(parameters.get('properties'), collection)
  const freshness = parseFreshness(call.headers)
  const answer = await call.node.item({ collection: collection.id, id, freshness }, call.signal)
  const { records, trace, ageMs, isStale } = answer
  const [record] = records
  if (record === undefined)
    throw new DiscoError('not-found', `${quote(collection.id)} has no feature with the id ${quote(id)}.`)
  const runs = runsOf(answer)
  const limits = { signal: call.signal }
  const feature = await inTurns(listOf(runs, properties), limits)
  const format = formatOf(parameters.get('f'))
  const links = [
    { rel: 'self', type: format.mediaType, href: selfUrl(call) },
    { rel: 'collection', type: JSON_TYPE, href: call.baseUrl + collectionPath(collection) }
  ]
  return {
    ...format.feature(feature, { links }),
    mediaType: format.mediaType,
    tag: properties === undefined ? featureTag(record) : pageTag(runs, { more: false }, false, properties),
    limits,
    headers: provenanceHeaders({ cache: trace.cache, ageMs, isStale })
  }
}

/** Drops each box that lies inside another. Of equal boxes, the first is kept. */
function outermost(boxes: readonly Box[]): Box[] {
  return boxes.filter(
    (box, i) => !boxes.some((other, j) => boxContains(other, box) && (j < i || !boxContains(box, other)))
  )
}

function* listOf(runs: Runs, properties: string[] | undefined): Steps<FeatureList> {
  return properties === undefined ? new WholeFeatures(runs) : yield* chooseProperties(runs, new Set(properties))
}

function* pageReply(call: Call, request: ItemsRequest, answer: Answer, limits: JobLimits): Steps<Reply> {
  const { isStale, ageMs, matched } = answer
  const { nearest, properties } = request
  const missing = nearest === undefined ? answer.missing : outermost(answer.missing)
  const isPartial = missing.length > 0
  const format = formatOf(call.target.parameters.get('f'))
  const { mediaType } = format
  const { page, next } = cutPage(answer, request)
  const runs = runsOf(page)
  const links: Link[] = [{ rel: 'self', type: mediaType, href: selfUrl(call) }]
  if (next !== undefined) links.push({ rel: 'next', type: mediaType, href: nextUrl(call, next) })
  const explain = answer.plan && [answer.plan]
  const members = { links, isStale, missing, numberMatched: isPartial ? undefined : matched, explain }
  const { byteLength, write, features } = format.page(yield* listOf(runs, properties), members)
  if (!isPartial) yield* hashFeatures(runs)
  const tag = isPartial ? undefined : pageTag(runs, { more: page.more, matched }, isStale, properties)
  return {
    mediaType,
    tag: tag === undefined || explain === undefined ? tag : tagWithPlans(tag, explain),
    headers: provenanceHeaders({ cache: answer.trace.cache, ageMs, isStale }),
    limits,
    byteLength,
    write,
    features
  }
}

/** The part of the answer that is sent, and the `after` of the page that follows it. */
function cutPage(answer: Answer, request: ItemsRequest): { page: Page; next: string | undefined } {
  const { nearest, after, limit } = request
  if (nearest !== undefined && after === undefined) {
    const page = nearestPage(answer.records, nearest.center, nearest.after, limit)
    return { page, next: page.more ? encodeNearestCursor(nearest.center, page.records.at(-1)!) : undefined }
  }
  // The first release paged the nearest by id, and its links go on in that order.
  const page = nearest === undefined ? answer : pageOf(answer.records, request)
  return { page, next: page.more ? encodeId(page.records.at(-1)!.id) : undefined }
}

function nextUrl({ baseUrl, target }: Call, after: string): string {
  return `${baseUrl}${target.path}?${queryWith(target, 'after', after)}`
}
