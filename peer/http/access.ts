import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { Problem } from './problem.js'

export const ALLOWED_METHODS = 'GET, HEAD, OPTIONS'

export const PREFLIGHT_HEADERS = [
  'Access-Control-Allow-Methods', ALLOWED_METHODS,
  'Access-Control-Allow-Headers', 'Authorization, Cache-Control, Content-Type, If-None-Match',
  'Access-Control-Max-Age', '7200'
]

/** Who may read: the holders of the bearer token, and the web pages of the allowed origins. */
export class Access {
  private readonly tokenDigest: Buffer | undefined

  constructor (readToken: string | undefined, private readonly origins: readonly string[]) {
    this.tokenDigest = readToken === undefined ? undefined : digest(readToken)
  }

  get needsToken (): boolean {
    return this.tokenDigest !== undefined
  }

  get variesByOrigin (): boolean {
    return this.origins.length > 0 && !this.origins.includes('*')
  }

  checkToken ({ authorization }: IncomingHttpHeaders): void {
    if (this.tokenDigest === undefined) return
    const token = /^Bearer +(.+)$/i.exec(authorization ?? '')?.[1]
    if (token === undefined) {
      throw new Problem(401, 'This peer needs its read token, as "Authorization: Bearer TOKEN".', ['WWW-Authenticate', 'Bearer realm="disco"'])
    }
    // Digests have one length, so the comparison's time tells nothing of the token's either.
    if (!timingSafeEqual(digest(token), this.tokenDigest)) {
      throw new Problem(401, 'The read token is wrong.', ['WWW-Authenticate', 'Bearer realm="disco", error="invalid_token"'])
    }
  }

  /** Names and values, alternating. Empty unless the request's origin is allowed. */
  corsHeaders ({ origin }: IncomingHttpHeaders): string[] {
    const allowed = this.origins.includes('*') ? '*' : origin
    if (allowed === undefined || !this.origins.includes(allowed)) return []
    return ['Access-Control-Allow-Origin', allowed, 'Access-Control-Expose-Headers', 'Cache-Status, ETag, Retry-After']
  }
}

function digest (text: string): Buffer {
  return createHash('sha256').update(text).digest()
}
