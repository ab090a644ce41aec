import type { IncomingHttpHeaders } from 'node:http'
import type { Collection } from '../../../model/feature/collection.js'
import type { AccessRules, Principal } from '../../access/access.js'
import type { PeerNode } from '../../node/peer-node.js'
import type { PeerStatus } from '../ops/status.js'
import type { Counters } from './limits.js'
import type { RequestBody } from './request-body.js'
import type { Target } from './target.js'

/** One request, as a route's handler sees it. */
export interface Call {
  node: PeerNode
  principal: Principal
  target: Target
  /** The decoded values of the `{parameters}` in the route's path. */
  pathParameters: Readonly<Record<string, string>>
  headers: IncomingHttpHeaders
  /** The API's root as the client reaches it, with no trailing slash. */
  baseUrl: string
  /** When the request was read, by `systemClock`. */
  arrivedMs: number
  /** Aborts when the client goes away. */
  signal: AbortSignal
  counters: Counters
  access: AccessRules
  statusOf: (node: PeerNode) => PeerStatus
}

export interface WriteCall extends Call {
  body: RequestBody
}

export function collectionPath({ id }: Collection): string {
  return `/collections/${encodeURIComponent(id)}`
}

export function selfUrl({ baseUrl, target: { path, query } }: Call): string {
  return query === '' ? baseUrl + path : `${baseUrl}${path}?${query}`
}
