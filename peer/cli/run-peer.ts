import { once } from 'node:events'
import { DEFAULT_BOUNDS } from '../../model/query/freshness.js'
import { someOf } from '../http/server/problem.js'
import type { PeerOptions } from '../options.js'
import type { Peer } from '../peer.js'
import { type PeerFlags, resolveSettings } from './config.js'
import { restrainHeapWhileEvicting } from './heap-growth.js'
import { StderrLog } from './stderr-log.js'

/** Serves until `stop` aborts. */
export async function runPeer(flags: PeerFlags, stop: AbortSignal): Promise<void> {
  const { logLevel, logFormat, workers, ...options } = resolveSettings(flags)
  const stderrLog = new StderrLog({ logLevel, logFormat })
  const { log } = stderrLog
  stderrLog.takeProcessEvents()
  let peer: Peer
  let failed = new Promise<Error>(() => {})
  try {
    if (workers === undefined) {
      const { startPeer } = await import('../peer.js')
      peer = await startPeer({
        ...options,
        log,
        signal: stop,
        onProgress: progress => stderrLog.showProgress(progress)
      })
      restrainHeapWhileEvicting(peer)
    } else {
      const { Supervisor } = await import('../workers/supervisor.js')
      const program = new URL('./worker-main.js', import.meta.url)
      const supervisor = new Supervisor(options, { count: workers, program, logSettings: { logLevel, logFormat }, log })
      await supervisor.start(stop)
      peer = supervisor
      failed = supervisor.failed
    }
  } catch (error) {
    if (stop.aborted) return log.info({}, 'stopped before serving')
    throw error
  } finally {
    stderrLog.clearBar()
  }
  const { peerId, role } = peer.status()
  log.info({ peerId, role, url: peer.url, workers }, 'serving')
  process.stdout.write(startMessage(peer, role, options))
  const failure = stop.aborted ? undefined : await Promise.race([once(stop, 'abort').then(() => undefined), failed])
  log.info({}, 'leaving')
  await peer.close()
  if (failure !== undefined) throw failure
  log.info({}, 'stopped')
}

/** The message leaves the source out, as its URL may hold a password. */
function startMessage(peer: Peer, role: string, options: PeerOptions): string {
  const { url, addresses, collections } = peer
  const { secret, readToken, writeToken } = options
  const address = addresses.find(address => !/^\/ip(4\/127\.|6\/::1\/)/.test(address)) ?? addresses[0]
  const header = readToken === undefined ? '' : '-H "Authorization: Bearer $DISCO_READ_TOKEN" '
  const path =
    collections.length === 0 ? '' : `/${encodeURIComponent(collections[0]).replaceAll("'", '%27')}/items?limit=1`
  const writes =
    writeToken === undefined ? 'off; DISCO_WRITE_TOKEN turns them on' : 'on, for holders of DISCO_WRITE_TOKEN'
  const { workers, cache } = peer.status()
  const workersLine =
    workers === undefined
      ? ''
      : `Workers: ${workers.length}, sharing ${Math.round(cache.capacityBytes / 2 ** 20)}MB of cache\n`
  return `DiSCO ${role} serving at ${url}
Collections: ${namesOf(collections)}
${freshnessLines(peer, options)}Writes: ${writes}
${workersLine}
Try it:
  curl ${header}'${url}/collections${path}'
Add a peer${secret === undefined ? '' : ', with the same DISCO_SECRET in its environment'}:
  disco peer --join ${address} --http 127.0.0.1:0
`
}

function freshnessLines({ collections, status }: Peer, options: PeerOptions): string {
  const { maxStalenessMs = DEFAULT_BOUNDS.maxStalenessMs, revalidateAfterMs = DEFAULT_BOUNDS.revalidateAfterMs } =
    options
  const { tracked, ageMs } = status().changes
  if (ageMs === null) return 'The change log cannot be read yet. /status will say which collections are tracked.\n'
  const line = (heading: string, ids: string[]): string => (ids.length === 0 ? '' : `${heading}: ${namesOf(ids)}\n`)
  const revalidation =
    revalidateAfterMs === Infinity ? 'never revalidated' : `revalidated after ${revalidateAfterMs / 1000} s`
  return (
    line(
      `Tracked, at most ${maxStalenessMs / 1000} s stale`,
      collections.filter(id => tracked.includes(id))
    ) +
    line(
      `No change log, ${revalidation}`,
      collections.filter(id => !tracked.includes(id))
    )
  )
}

function namesOf(collections: readonly string[]): string {
  return someOf(collections).replace(/\p{Cc}/gu, ' ')
}
