import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { DiscoError, quote } from '../../runtime/errors.js'
import type { ClientHello } from '../../wire/codec/generated/messages.js'
import { GATEWAY_PROTOCOL_VERSION, OLDEST_GATEWAY_PROTOCOL_VERSION } from '../../wire/rpc/protocol.js'
import { proxiedBaseUrl } from '../http/server/base-url.js'

export interface AdmissionSettings {
  publicUrl?: string
  cors?: readonly string[]
  readToken?: string
  writeToken?: string
}

/**
 * Throws `refused` unless the client may read. It is judged by its first message and not at the upgrade, since a
 * browser can neither send a token there nor see why it was turned away.
 */
export function admit(
  hello: ClientHello,
  headers: IncomingHttpHeaders,
  settings: AdmissionSettings
): { mayWrite: boolean } {
  if (hello.version < OLDEST_GATEWAY_PROTOCOL_VERSION || hello.version > GATEWAY_PROTOCOL_VERSION) {
    throw new DiscoError(
      'refused',
      `The client speaks protocol version ${hello.version} and the peer ${GATEWAY_PROTOCOL_VERSION}. Upgrade the older one.`
    )
  }
  if (headers.origin !== undefined && !isAllowed(headers.origin, headers, settings)) {
    throw new DiscoError(
      'refused',
      `Pages from ${quote(headers.origin)} may not use this peer. Start it with --cors and that origin.`
    )
  }
  const mayWrite = isToken(hello.token, settings.writeToken)
  if (mayWrite || isToken(hello.token, settings.readToken)) return { mayWrite }
  if (settings.readToken === undefined) return { mayWrite }
  throw new DiscoError(
    'refused',
    hello.token === '' ? 'This peer needs a token: pass it as `token`.' : 'The token is wrong.'
  )
}

/** Browsers apply no same-origin rule to WebSockets, so it falls to the server. */
function isAllowed(origin: string, headers: IncomingHttpHeaders, { cors = [], publicUrl }: AdmissionSettings): boolean {
  if (cors.includes('*') || cors.includes(origin)) return true
  const own = [
    publicUrl,
    `http://${headers.host}`,
    `https://${headers.host}`,
    proxiedBaseUrl(headers, 'http://host.invalid')
  ]
  return own.some(url => url !== undefined && URL.canParse(url) && new URL(url).origin === origin)
}

function isToken(given: string, token: string | undefined): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest()
  return token !== undefined && timingSafeEqual(digest(given), digest(token))
}
