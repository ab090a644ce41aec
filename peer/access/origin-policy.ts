import type { IncomingHttpHeaders } from 'node:http'
import { proxiedBaseUrl } from '../http/server/base-url.js'
import { AGE_MS_HEADER, POSITION_HEADER, REPLAY_HEADER } from '../http/server/headers.js'

export interface OriginSettings {
  /** The web origins whose pages may use this peer, or `*` for all. */
  cors?: readonly string[]
  publicUrl?: string
}

/** The write methods are allowed even where writes are off, so that a page can read why its write was refused. */
const PREFLIGHT_HEADERS = [
  'Access-Control-Allow-Methods',
  'GET, HEAD, OPTIONS, POST, PUT, PATCH, DELETE',
  'Access-Control-Allow-Headers',
  `Authorization, Cache-Control, Content-Crs, Content-Type, ${POSITION_HEADER}, Idempotency-Key, If-Match, ` +
    'If-None-Match, Last-Event-ID',
  'Access-Control-Max-Age',
  '7200'
]

const EXPOSED_HEADERS = [
  'Age',
  'Cache-Status',
  AGE_MS_HEADER,
  POSITION_HEADER,
  REPLAY_HEADER,
  'ETag',
  'Location',
  'Retry-After'
].join(', ')

/** Which web pages may use this peer: CORS for the HTTP API, and the origin check for the gateway's WebSockets. */
export class OriginPolicy {
  /** Whether responses need `Vary: Origin`. */
  readonly variesByOrigin: boolean
  private readonly origins: readonly string[]
  private readonly allowsAll: boolean
  private readonly publicUrl: string | undefined

  constructor({ cors = [], publicUrl }: OriginSettings) {
    this.origins = cors
    this.allowsAll = cors.includes('*')
    this.variesByOrigin = cors.length > 0 && !this.allowsAll
    this.publicUrl = publicUrl
  }

  /** A new array of alternating names and values. It is empty unless the request's origin is allowed. */
  corsHeaders({ origin }: IncomingHttpHeaders): string[] {
    if (!this.isListed(origin)) return []
    const allowed = this.allowsAll ? '*' : origin!
    return ['Access-Control-Allow-Origin', allowed, 'Access-Control-Expose-Headers', EXPOSED_HEADERS]
  }

  /** What the response to an OPTIONS request needs in addition to `corsHeaders`. */
  preflightHeaders({ origin }: IncomingHttpHeaders): readonly string[] {
    return this.isListed(origin) ? PREFLIGHT_HEADERS : []
  }

  /**
   * Browsers do not apply the same-origin policy to WebSockets, so the server must. It allows the listed origins, the
   * peer's own pages, and clients that are not browsers, which send no `Origin`.
   */
  allowsWebSocket(headers: IncomingHttpHeaders): boolean {
    const { origin, host } = headers
    if (origin === undefined || this.isListed(origin)) return true
    const ownUrls = [
      this.publicUrl,
      `http://${host}`,
      `https://${host}`,
      proxiedBaseUrl(headers, 'http://host.invalid')
    ]
    return ownUrls.some(url => url !== undefined && URL.canParse(url) && new URL(url).origin === origin)
  }

  private isListed(origin: string | undefined): boolean {
    return this.allowsAll || (origin !== undefined && this.origins.includes(origin))
  }
}
