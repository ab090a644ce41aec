import type { ServerResponse } from 'node:http'
import { DiscoError, quote } from '../../../runtime/errors.js'
import type { Durations } from '../../../runtime/histogram.js'
import type { AccessRules } from '../../access/access.js'
import type { GatewayStatus } from '../../gateway/limits.js'
import type { NodeStatus, PeerNode } from '../../node/peer-node.js'
import { type ProcessStatus, processStatus } from '../../process-status.js'
import { VERSION } from '../../version.js'
import { explained } from '../ogc/explain.js'
import { item, items } from '../ogc/items.js'
import {
  collectionDescription,
  collectionList,
  conformance,
  featureSchema,
  landingPage,
  queryables
} from '../ogc/metadata.js'
import { openApi, openApiPage } from '../ogc/openapi.js'
import { watch } from '../ogc/watch.js'
import { BATCH_WRITES, type WriteHandlers, itemWrites, itemsWrites } from '../ogc/writes.js'
import { METRICS_TYPE, metricsText } from '../ops/metrics.js'
import type { Call } from './call.js'
import { type Counters, HTTP_LIMITS } from './limits.js'
import { someOf } from './problem.js'
import { HTML_TYPE, OPENAPI_TYPE, type Reply, SCHEMA_TYPE, jsonReply, textReply } from './reply.js'

/** What `GET /status` gives. */
export interface PeerStatus extends NodeStatus {
  version: string
  http: Omit<Counters, 'durations' | 'gateway' | 'limitsReached' | 'reach'> & {
    durations: Durations
    limits: Record<string, number>
  }
  process: ProcessStatus
  gateway: GatewayStatus
}

export interface Route {
  /** The parameters it takes beside `f`. Left out where they depend on the collection and `answer` checks them. */
  parameters?: readonly string[]
  /** What `f` may be beside `json`. */
  otherFormat?: string
  answer?: (call: Call) => Reply | Promise<Reply>
  /** Takes over the response, in place of `answer`. If it rejects, it has written nothing. */
  stream?: (call: Call, response: ServerResponse, headers: string[]) => Promise<void>
  writes?: WriteHandlers
}

export function statusOf(node: PeerNode, { limitsReached, gateway, ...counters }: Counters): PeerStatus {
  const status = node.status()
  return {
    version: VERSION,
    ...status,
    http: { ...counters, errors: { ...counters.errors }, durations: counters.durations.durations, limits: HTTP_LIMITS },
    process: processStatus(),
    gateway: { ...gateway! },
    limitsReached: { ...status.limitsReached, ...limitsReached }
  }
}

export function findRoute(
  { node, target: { path, segments } }: Pick<Call, 'node' | 'target'>,
  access: AccessRules
): Route {
  const { catalog } = node
  const depth = segments.at(-1) === '' ? segments.length - 1 : segments.length
  if (depth === 0) return document(({ baseUrl }) => landingPage(baseUrl))
  const [first, collectionId, part] = segments
  if (depth === 1) {
    if (first === 'conformance') return document(() => conformance(catalog, access))
    if (first === 'batch') return { writes: BATCH_WRITES }
    if (first === 'collections') return document(({ baseUrl }) => collectionList(catalog, baseUrl))
    if (first === 'status') return document(({ counters }) => statusOf(node, counters))
    if (first === 'metrics')
      return {
        parameters: [],
        answer: ({ counters }) => textReply(METRICS_TYPE, metricsText(statusOf(node, counters)))
      }
    if (first === 'api') {
      return {
        parameters: [],
        otherFormat: 'html',
        answer: ({ target, baseUrl }) =>
          target.parameters.get('f') === 'html'
            ? textReply(HTML_TYPE, openApiPage(catalog, access))
            : jsonReply(openApi(catalog, baseUrl, access), OPENAPI_TYPE)
      }
    }
  } else if (first === 'collections') {
    const collection = catalog.collections.find(({ id }) => id === collectionId)
    if (collection === undefined) {
      const known = someOf(catalog.collections.map(({ id }) => id))
      throw new DiscoError('not-found', `There is no collection ${quote(collectionId)}. This peer serves: ${known}.`)
    }
    if (depth === 2) return document(({ baseUrl }) => collectionDescription(collection, baseUrl))
    if (depth === 3 && part === 'queryables')
      return document(({ baseUrl }) => queryables(collection, baseUrl), SCHEMA_TYPE)
    if (depth === 3 && part === 'feature-schema')
      return document(({ baseUrl }) => featureSchema(collection, baseUrl), SCHEMA_TYPE)
    if (depth === 3 && part === 'items') {
      return {
        otherFormat: 'geojson',
        answer: call => explained(call, each => items(each, collection)),
        writes: itemsWrites(collection)
      }
    }
    if (depth === 3 && part === 'watch')
      return { stream: (call, response, headers) => watch(call, collection, response, headers) }
    // An id may hold slashes, as OpenStreetMap's do.
    const id = segments.slice(3).join('/')
    if (part === 'items') {
      return {
        parameters: ['properties', 'crs'],
        otherFormat: 'geojson',
        answer: call => item(call, collection, id),
        writes: itemWrites(collection, id)
      }
    }
  }
  throw new DiscoError(
    'not-found',
    `There is nothing at ${quote(path)}. The links at / and /collections lead to all there is.`
  )
}

export function checkParameters(route: Route, parameters: ReadonlyMap<string, string>): void {
  const format = parameters.get('f')
  if (format !== undefined && format !== 'json' && format !== route.otherFormat) {
    throw new DiscoError('invalid', `f can only be json here, not ${quote(format)}.`)
  }
  if (route.parameters === undefined) return
  const known = [...route.parameters, 'f']
  const unknown = [...parameters.keys()].find(name => !known.includes(name))
  if (unknown !== undefined)
    throw new DiscoError('invalid', `Unknown parameter ${quote(unknown)}. This path takes only: ${known.join(', ')}.`)
}

function document(build: (call: Call) => object, mediaType?: string): Route {
  return { parameters: [], answer: call => jsonReply(build(call), mediaType) }
}
