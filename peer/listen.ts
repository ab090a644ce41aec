import { startLibp2pNetwork } from '../overlay/transport/libp2p-network.js'
import type { Network } from '../overlay/transport/network.js'
import { messageOf } from '../runtime/errors.js'
import type { Log } from '../runtime/log.js'
import type { DataDir } from './data-dir.js'
import type { CheckedOptions } from './options.js'

/**
 * Starts libp2p. If no address is given, a peer with a data folder first tries the port that it had last time, because
 * its edges know that one.
 */
export async function listenForPeers(
  { listen, announce, secret }: CheckedOptions,
  dataDir: DataDir | undefined,
  log: Log
): Promise<Network> {
  const start = (addresses: string[]): Promise<Network> =>
    startLibp2pNetwork({
      listen: addresses,
      announce,
      identitySeed: dataDir?.identitySeed,
      hasSecret: secret !== undefined
    })
  if (listen !== undefined && listen.length > 0) return start(listen)
  if (dataDir?.earlierPort !== undefined) {
    try {
      return await start([loopback(dataDir.earlierPort)])
    } catch (error) {
      log.info(
        { port: dataDir.earlierPort, error: messageOf(error) },
        'cannot listen on the earlier port; taking another'
      )
    }
  }
  const network = await start([loopback(0)])
  const port = /^\/ip4\/127\.0\.0\.1\/tcp\/(\d+)\//.exec(network.self.addresses[0])?.[1]
  try {
    if (port !== undefined) dataDir?.rememberPort(Number(port))
  } catch (error) {
    log.warn({ error: messageOf(error) }, 'cannot keep the port for the next start')
  }
  return network
}

function loopback(port: number): string {
  return `/ip4/127.0.0.1/tcp/${port}`
}
