// The shape of an entry in the route table, which is in routes.ts.
import type { ServerResponse } from 'node:http'
import type { Catalog, Collection } from '../../../model/feature/collection.js'
import type { Probe } from '../ops/probes.js'
import type { Call, WriteCall } from './call.js'
import type { Reply, WriteReply } from './reply.js'

export interface RouteTable {
  /** The routes that concern the peer as a whole. */
  root: ReadonlyArray<Route<Catalog>>
  /** The routes that every collection has. Their paths are relative to `/collections/{collectionId}`. */
  collection: ReadonlyArray<Route<Collection>>
}

/** `Subject` is what the route is about: the catalog, or the collection that the path names. */
export interface Route<Subject> {
  /** A segment `{name}` is a path parameter. A final `{name+}` takes the rest of the path, slashes included. */
  path: string
  /**
   * Requests for exactly this path skip the load shedder and the limit on active requests, because operators need an
   * answer most when the peer is overloaded. Only for root routes.
   */
  skipsLoadShedder?: boolean
  /** Answers every method on exactly this path, with no token and before the node has started. */
  probe?: { summary: string; check: Probe }
  /** The formats that `f` can ask for. JSON alone by default. */
  formats?: readonly FormatNames[]
  /** Serves GET and HEAD. */
  read?: ReadOperation<Subject>
  /** By HTTP method. */
  writes?: Readonly<Record<string, WriteOperation<Subject>>>
  /** Those parameters of `read` that the OpenAPI document declares on the path and not on the operation. */
  declaredOnPath?: (subject: Subject) => string[]
}

/** The values of `f` that select one format. The OpenAPI document lists the first, and the others are aliases. */
export interface FormatNames {
  names: readonly string[]
}

/** A parameter as in OpenAPI 3.0, or the name of one in `ITEMS_PARAMETERS`. */
export type Parameter = string | { name: string; in: string; description?: string; schema: object }

export type ReadOperation<Subject> = {
  summary: (subject: Subject) => string
  mediaTypes: readonly string[]
  /**
   * A list names all the query parameters, and the router refuses any other. Where they depend on the collection, a
   * function lists them for the OpenAPI document, and the handler refuses unknown ones as it parses.
   */
  parameters: readonly string[] | ((subject: Subject) => Parameter[])
} & (
  | { answer: (call: Call, subject: Subject) => Reply | Promise<Reply> }
  | {
      /** Takes over the response. If it rejects, it has written nothing. */
      stream: (call: Call, subject: Subject, response: ServerResponse, headers: string[]) => Promise<void>
    }
)

/** A write takes no query parameter but `f`. */
export interface WriteOperation<Subject> {
  summary: (subject: Subject) => string
  /** The request headers that it reads, besides `Idempotency-Key`. */
  headers?: readonly Parameter[]
  body?: { mediaType: string; schema: object }
  success: { status: number; mediaType?: string }
  answer: (call: WriteCall, subject: Subject) => Promise<WriteReply>
}

/** One segment of a route's path. */
export interface PathSegment {
  kind: 'literal' | 'parameter' | 'rest'
  /** The literal text, or the parameter's name. */
  name: string
}

export function segmentsOf(path: string): PathSegment[] {
  return path
    .split('/')
    .filter(segment => segment !== '')
    .map(segment => {
      if (!segment.startsWith('{')) return { kind: 'literal', name: segment }
      return segment.endsWith('+}')
        ? { kind: 'rest', name: segment.slice(1, -2) }
        : { kind: 'parameter', name: segment.slice(1, -1) }
    })
}
