// Freshness in HTTP headers: what a request requires, and what a response says about its age and source.
import type { IncomingHttpHeaders } from 'node:http'
import type { Position } from '../../../model/change/change.js'
import type { Freshness } from '../../../model/query/freshness.js'
import type { Answer, Trace } from '../../../model/query/source.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import { AGE_MS_HEADER, POSITION_HEADER } from '../server/headers.js'

/** A position that no change log reaches. A read that asks for it sees every change committed so far. */
const BEYOND_ANY_LOG = Number.MAX_SAFE_INTEGER
/** The largest age that RFC 9111 lets a cache send. */
const MAX_AGE_MS = 2 ** 31 * 1000

/** RFC 9211. */
const CACHE_STATUS: Record<Trace['cache'], string> = {
  hit: 'DiSCO; hit',
  partial: 'DiSCO; fwd=partial',
  miss: 'DiSCO; fwd=miss',
  bypass: 'DiSCO; fwd=bypass'
}

/** Where an answer came from, and how old it is. */
export interface Provenance extends Pick<Answer, 'ageMs' | 'isStale'> {
  cache: Trace['cache']
}

/** A header that cannot be parsed is an error: ignoring it could give a staler answer than was asked for. */
export function parseFreshness(headers: IncomingHttpHeaders): Freshness | undefined {
  const cacheControl = headers['cache-control']
  const position = headers['disco-position']?.toString()
  if (cacheControl === undefined && position === undefined) return undefined
  if (position !== undefined && !(/^\d+$/.test(position) && Number(position) <= BEYOND_ANY_LOG)) {
    throw new DiscoError(
      'invalid',
      `${POSITION_HEADER} must be the number from a write's reply, not ${quote(position)}.`
    )
  }
  const maxAgesMs = cacheControl?.split(',').flatMap(maxAgeMsOf) ?? []
  return {
    maxAgeMs: maxAgesMs.length === 0 ? undefined : maxAgesMs.reduce((a, b) => Math.min(a, b), MAX_AGE_MS),
    minPosition: position === undefined ? undefined : Number(position)
  }
}

function maxAgeMsOf(directive: string): number[] {
  const [name, value = ''] = directive.split('=').map(part => part.trim().toLowerCase())
  if (name === 'no-cache') return [0]
  if (name !== 'max-age') return []
  const seconds = /^("?)(\d+(?:\.\d+)?|\.\d+)\1$/.exec(value)?.[2]
  if (seconds === undefined)
    throw new DiscoError(
      'invalid',
      `max-age in Cache-Control must be a number of seconds, such as 5 or 0.2, not ${quote(value)}.`
    )
  return [Number(seconds) * 1000]
}

/** Names and values, alternating. */
export function provenanceHeaders({ cache, ageMs, isStale }: Provenance): string[] {
  const wholeMs = Math.min(Math.ceil(ageMs), MAX_AGE_MS)
  return [
    'Cache-Status',
    isStale ? `${CACHE_STATUS[cache]}; detail=stale` : CACHE_STATUS[cache],
    'Age',
    String(Math.floor(wholeMs / 1000)),
    AGE_MS_HEADER,
    String(wholeMs)
  ]
}

export function positionHeader(position: Position | undefined): string[] {
  return [POSITION_HEADER, String(position === undefined || position < 0 ? BEYOND_ANY_LOG : position)]
}
