import { peerIdFromString } from '@libp2p/peer-id'
import { type Multiaddr, multiaddr } from '@multiformats/multiaddr'
import { DiscoError } from '../../runtime/errors.js'

const SHAPE = /^(\/(ip4|ip6|dns|dns4|dns6)\/[^/]+\/tcp\/\d+(\/ws|\/wss|\/tls\/ws)?|\/memory\/[^/]+)(\/p2p\/[^/]+)?$/

/** A TCP, WebSocket or in-process multiaddr. */
export function parseAddress(text: string): Multiaddr {
  try {
    if (SHAPE.test(text)) return withValidId(multiaddr(text))
  } catch (error) {
    // Otherwise a part is out of range: reported below.
    if (error instanceof DiscoError) throw error
  }
  throw new DiscoError(
    'invalid',
    `${JSON.stringify(text)} is not a peer address. ` +
      'One looks like /ip4/127.0.0.1/tcp/4001, with /ws added for WebSocket.'
  )
}

function withValidId(address: Multiaddr): Multiaddr {
  const id = address.toString().split('/p2p/').at(1)
  try {
    if (id !== undefined) peerIdFromString(id)
    return address
  } catch {
    throw new DiscoError(
      'invalid',
      `The peer id ${JSON.stringify(id)} is cut short or mistyped. ` +
        'Copy the whole address, or leave out /p2p/ and the id.'
    )
  }
}

export function isLoopback(address: Multiaddr): boolean {
  return /^\/(ip4\/127\.\d+\.\d+\.\d+|ip6\/::1|memory)\//.test(address.toString())
}

export function checkListening(listen: readonly string[], announce: readonly string[], hasSecret: boolean): void {
  const exposed = listen.filter(address => !isLoopback(parseAddress(address))).at(0)
  if (exposed !== undefined && !hasSecret) {
    throw new DiscoError(
      'invalid',
      `Listening on ${exposed} would let anyone join and read the data. Set DISCO_SECRET, or listen on loopback.`
    )
  }
  announce.forEach(parseAddress)
}
