import { once } from 'node:events'
import { setFlagsFromString } from 'node:v8'
import { messageOf } from '../../model/errors.js'
import { someOf } from '../http/problem.js'
import type { PeerOptions } from '../options.js'
import type { Peer } from '../peer.js'
import { type PeerFlags, resolveSettings } from './config.js'
import { Reporter } from './log.js'

/**
 * Left alone, V8 lets the heap grow to several times its live size between collections, and evicted cells keep their
 * buffers until then. Only the command sets this: a library has no say in its host's collector.
 */
const HEAP_GROWTH_PERCENT = 30

/** Serves until `stop` aborts. */
export async function runPeer (flags: PeerFlags, stop: AbortSignal): Promise<void> {
  const { logLevel, logFormat, ...options } = resolveSettings(flags)
  setFlagsFromString(`--heap-growing-percent=${HEAP_GROWTH_PERCENT}`)
  const reporter = new Reporter({ logLevel, logFormat })
  const { log } = reporter
  // A peer outlives whatever read its output.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})
  process.on('warning', ({ message }) => log.debug({ warning: message }, 'runtime warning'))
  process.on('unhandledRejection', error => {
    log.warn({ error: messageOf(error) }, 'a background task failed')
    if (error instanceof Error) log.debug({ stack: error.stack }, 'where it failed')
  })
  let peer: Peer
  try {
    const { startPeer } = await import('../peer.js')
    peer = await startPeer({ ...options, log, signal: stop, onProgress: progress => reporter.showProgress(progress) })
  } catch (error) {
    if (stop.aborted) return log.info({}, 'stopped before serving')
    throw error
  } finally {
    reporter.clearBar()
  }
  const { peerId, role } = peer.status()
  log.info({ peerId, role, url: peer.url }, 'serving')
  process.stdout.write(startMessage(peer, role, options))
  if (!stop.aborted) await once(stop, 'abort')
  log.info({}, 'leaving')
  await peer.close()
  log.info({}, 'stopped')
}

/** It leaves the source out, as that may hold a password. */
function startMessage ({ url, addresses, collections }: Peer, role: string, { secret, readToken }: PeerOptions): string {
  const address = addresses.find(address => !/^\/ip(4\/127\.|6\/::1\/)/.test(address)) ?? addresses[0]
  const header = readToken === undefined ? '' : '-H "Authorization: Bearer $DISCO_READ_TOKEN" '
  const path = collections.length === 0 ? '' : `/${encodeURIComponent(collections[0]).replaceAll("'", '%27')}/items?limit=1`
  return `DiSCO ${role} serving at ${url}
Collections: ${someOf(collections).replace(/\p{Cc}/gu, ' ')}

Try it:
  curl ${header}'${url}/collections${path}'
Add a peer${secret === undefined ? '' : ', with the same DISCO_SECRET in its environment'}:
  disco peer --join ${address} --http 127.0.0.1:0
`
}
