import type { IncomingHttpHeaders } from 'node:http'
import type { Collection } from '../../../model/feature/collection.js'
import type { PeerNode } from '../../node/peer-node.js'
import type { Counters } from './limits.js'
import type { Target } from './target.js'

/** One request, as the routes see it. */
export interface Call {
  node: PeerNode
  target: Target
  headers: IncomingHttpHeaders
  /** The API's root as the client reaches it, with no trailing slash. */
  baseUrl: string
  /** When the request was read, by `performance.now()`. */
  arrivedMs: number
  /** Aborts when the client goes away. */
  signal: AbortSignal
  counters: Counters
}

export function collectionPath({ id }: Collection): string {
  return `/collections/${encodeURIComponent(id)}`
}

export function selfUrl({ baseUrl, target: { path, query } }: Call): string {
  return query === '' ? baseUrl + path : `${baseUrl}${path}?${query}`
}
