import type { IncomingHttpHeaders } from 'node:http'
import { DiscoError, quote } from '../../runtime/errors.js'
import type { ClientHello } from '../../wire/codec/generated/messages.js'
import { GATEWAY_PROTOCOL_VERSION, OLDEST_GATEWAY_PROTOCOL_VERSION } from '../../wire/rpc/protocol.js'
import type { Access, Principal } from '../access/access.js'
import type { OriginPolicy } from '../access/origin-policy.js'

/**
 * Checks a client's protocol version, web origin and token, and throws `refused` unless it may read. This happens on
 * the first message and not at the WebSocket upgrade, where a browser can neither send a token nor see why it failed.
 */
export function checkHello(
  { version, token }: ClientHello,
  headers: IncomingHttpHeaders,
  access: Access,
  origins: OriginPolicy
): Principal {
  if (version < OLDEST_GATEWAY_PROTOCOL_VERSION || version > GATEWAY_PROTOCOL_VERSION) {
    throw refused(
      `The client speaks protocol version ${version} and the peer ${GATEWAY_PROTOCOL_VERSION}. Upgrade the older one.`
    )
  }
  if (!origins.allowsWebSocket(headers))
    throw refused(`Pages from ${quote(headers.origin!)} may not use this peer. Start it with --cors and that origin.`)
  const principal = access.authenticate(token === '' ? undefined : token)
  if (principal.mayRead) return principal
  throw refused(
    principal.credential === 'none' ? 'This peer needs a token: pass it as `token`.' : 'The token is wrong.'
  )
}

function refused(message: string): DiscoError {
  return new DiscoError('refused', message)
}
