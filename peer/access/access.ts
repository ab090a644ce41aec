import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { AGE_MS_HEADER, POSITION_HEADER } from '../http/ogc/freshness.js'
import { REPLAY_HEADER } from '../http/ogc/writes.js'
import { Problem } from '../http/server/problem.js'

/** They name the writes even where those are off, so that a page can read why. */
export const PREFLIGHT_HEADERS = [
  'Access-Control-Allow-Methods',
  'GET, HEAD, OPTIONS, POST, PUT, PATCH, DELETE',
  'Access-Control-Allow-Headers',
  `Authorization, Cache-Control, Content-Crs, Content-Type, ${POSITION_HEADER}, Idempotency-Key, If-Match, ` +
    'If-None-Match, Last-Event-ID',
  'Access-Control-Max-Age',
  '7200'
]

const EXPOSED_HEADERS =
  `Age, Cache-Status, ${AGE_MS_HEADER}, ${POSITION_HEADER}, ${REPLAY_HEADER}, ETag, ` + 'Location, Retry-After'

export interface AccessSettings {
  cors?: readonly string[]
  readToken?: string
  /** Writes are off without it. It also lets its holders read. */
  writeToken?: string
}

/** What the API's descriptions say of access. */
export type AccessRules = Pick<Access, 'needsToken' | 'takesWrites'>

/** Who may read and write: the holders of the bearer tokens, and the web pages of the allowed origins. */
export class Access {
  private readonly readDigest: Buffer | undefined
  private readonly writeDigest: Buffer | undefined
  private readonly origins: readonly string[]

  constructor({ readToken, writeToken, cors = [] }: AccessSettings) {
    this.readDigest = readToken === undefined ? undefined : digest(readToken)
    this.writeDigest = writeToken === undefined ? undefined : digest(writeToken)
    this.origins = cors
  }

  get needsToken(): boolean {
    return this.readDigest !== undefined
  }

  get takesWrites(): boolean {
    return this.writeDigest !== undefined
  }

  get variesByOrigin(): boolean {
    return this.origins.length > 0 && !this.origins.includes('*')
  }

  checkReader(headers: IncomingHttpHeaders): void {
    if (this.readDigest === undefined) return
    const given = bearerDigest(headers, 'read')
    if (!isSame(given, this.readDigest) && !isSame(given, this.writeDigest)) throw wrongToken('read')
  }

  checkWriter(headers: IncomingHttpHeaders): void {
    const given = bearerDigest(headers, 'write')
    if (isSame(given, this.writeDigest)) return
    throw isSame(given, this.readDigest)
      ? new Problem(403, 'That is the read token. Writing needs the write token.')
      : wrongToken('write')
  }

  /** Names and values, alternating. Empty unless the request's origin is allowed. */
  corsHeaders({ origin }: IncomingHttpHeaders): string[] {
    const allowed = this.origins.includes('*') ? '*' : origin
    if (allowed === undefined || !this.origins.includes(allowed)) return []
    return ['Access-Control-Allow-Origin', allowed, 'Access-Control-Expose-Headers', EXPOSED_HEADERS]
  }
}

function bearerDigest({ authorization }: IncomingHttpHeaders, kind: 'read' | 'write'): Buffer {
  const token = /^Bearer +(.+)$/i.exec(authorization ?? '')?.[1]
  if (token !== undefined) return digest(token)
  throw new Problem(401, `This peer needs its ${kind} token, as "Authorization: Bearer TOKEN".`, [
    'WWW-Authenticate',
    'Bearer realm="disco"'
  ])
}

function wrongToken(kind: 'read' | 'write'): Problem {
  return new Problem(401, `The ${kind} token is wrong.`, [
    'WWW-Authenticate',
    'Bearer realm="disco", error="invalid_token"'
  ])
}

/** Digests have one length, so the comparison's time tells nothing of the token's either. */
function isSame(given: Buffer, expected: Buffer | undefined): boolean {
  return expected !== undefined && timingSafeEqual(given, expected)
}

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest()
}
