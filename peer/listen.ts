import { startLibp2pNetwork } from '../overlay/transport/libp2p-network.js'
import type { Network } from '../overlay/transport/network.js'
import { messageOf } from '../runtime/errors.js'
import type { Log } from '../runtime/log.js'
import type { CheckedOptions } from './options.js'

/** What a peer keeps over a restart. */
export interface PeerIdentity {
  identitySeed: Uint8Array
  /** The port that was picked for it, when it was given no address. */
  earlierPort: number | undefined
  /** Where it last listened. These tell which ports were picked for addresses with port 0. */
  earlierAddresses?: readonly string[]
  rememberPort: (port: number) => unknown
}

/**
 * Starts libp2p. Where any port will do, a peer with an identity first tries the port that it had last time, because
 * its edges know that one.
 */
export async function listenForPeers(
  { listen = [], announce, secret }: CheckedOptions,
  identity: PeerIdentity | undefined,
  log: Log
): Promise<Network> {
  const start = (addresses: string[]): Promise<Network> =>
    startLibp2pNetwork({
      listen: addresses,
      announce,
      identitySeed: identity?.identitySeed,
      hasSecret: secret !== undefined
    })
  const wanted = listen.length > 0 ? listen : [loopback(0)]
  const earlier =
    listen.length > 0
      ? listen.map(address => withEarlierPort(address, identity?.earlierAddresses ?? []))
      : [loopback(identity?.earlierPort ?? 0)]
  if (earlier.join() !== wanted.join()) {
    try {
      return await start(earlier)
    } catch (error) {
      log.info(
        { port: Number(earlier[0].split('/')[4]), error: messageOf(error) },
        'cannot listen on the earlier port; taking another'
      )
    }
  }
  const network = await start(wanted)
  if (listen.length > 0) return network
  const port = /^\/ip4\/127\.0\.0\.1\/tcp\/(\d+)\//.exec(network.self.addresses[0])?.[1]
  try {
    if (port !== undefined) await identity?.rememberPort(Number(port))
  } catch (error) {
    log.warn({ error: messageOf(error) }, 'cannot keep the port for the next start')
  }
  return network
}

function withEarlierPort(address: string, earlier: readonly string[]): string {
  const [, family, , , port, transport] = address.split('/')
  const match = earlier
    .map(each => each.split('/p2p/')[0].split('/'))
    .find(parts => parts[1] === family && parts[5] === transport)
  return port === '0' && match !== undefined ? address.replace('/tcp/0', `/tcp/${match[4]}`) : address
}

/** The same network, which dials other addresses in place of some. Neither kind has a peer id in `substitutes`. */
export function withSubstitutes(network: Network, substitutes: Readonly<Record<string, string | undefined>>): Network {
  const substituteOf = (address: string): string => {
    const [place] = address.split('/p2p/')
    return (substitutes[place] ?? place) + address.slice(place.length)
  }
  return { ...network, dial: (addresses, signal) => network.dial([...new Set(addresses.map(substituteOf))], signal) }
}

function loopback(port: number): string {
  return `/ip4/127.0.0.1/tcp/${port}`
}
