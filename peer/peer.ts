import { resolve } from 'node:path'
import { openSource } from '../backend/open-source.js'
import { UNTRACKED } from '../model/change/change.js'
import type { Source } from '../model/query/source.js'
import { messageOf } from '../runtime/errors.js'
import { type Log, silentLog } from '../runtime/log.js'
import { systemClock } from '../runtime/system-clock.js'
import { CacheFile } from './cache-file.js'
import type { DemoControls } from './console/routes.js'
import { openDataDir } from './data-dir.js'
import { DEFAULT_HTTP, DEFAULT_IMPORT_DIR } from './defaults.js'
import type { PeerStatus } from './http/ops/status.js'
import { type HttpServer, type SupervisedPort, listenHttp } from './http/server/server.js'
import { type PeerIdentity, listenForPeers, withSubstitutes } from './listen.js'
import { startNode } from './node/node.js'
import type { PeerNode } from './node/peer-node.js'
import { type CheckedOptions, type PeerOptions, checkOptions } from './options.js'
import type { Membership, WorkerSetup, WriteNotice } from './workers/protocol.js'

export interface Peer {
  /** The root of its HTTP API, with no trailing slash. */
  readonly url: string
  /** Multiaddrs by which other peers can join it. */
  readonly addresses: readonly string[]
  /** The ids of the collections it serves. */
  readonly collections: readonly string[]
  /** What `GET /status` gives. */
  status: () => PeerStatus
  /**
   * Shuts down gracefully: fails readiness checks for `drainMs`, finishes the requests under way, hands its zones to
   * neighbours, and frees its resources.
   */
  close: () => Promise<void>
}

export interface KillablePeer extends Peer {
  /** Stops as a crash would, and hands nothing over. */
  kill: () => Promise<void>
  /** Ends its HTTP connections and saves its cache, but still answers other peers until `close` or `kill`. */
  finish: () => Promise<void>
}

/** What a peer that is one of several workers gets from their supervisor, which holds the port and the data folder. */
export interface WorkerHost extends Pick<WorkerSetup, 'cacheDir' | 'localAddresses'> {
  port: SupervisedPort
  identity: PeerIdentity
  onListening: (http: HttpServer) => void
  /** The peer serves once this resolves. */
  onJoined: (node: PeerNode, membership: Membership) => Promise<void>
  /** A write is acknowledged once this resolves. */
  onWritten: (writes: WriteNotice[]) => Promise<void>
}

/** Resolves once the peer serves queries. If it rejects, nothing is left open. */
export async function startPeer(peerOptions: PeerOptions): Promise<Peer> {
  const { url, addresses, collections, status, close } = await launchPeer(peerOptions)
  return { url, addresses, collections, status, close }
}

/** `startPeer` with the extras that the demo and the workers use. */
export async function launchPeer(
  peerOptions: PeerOptions,
  demo?: DemoControls,
  host?: WorkerHost
): Promise<KillablePeer> {
  const options = checkOptions(peerOptions)
  const { log = silentLog, signal, publicUrl, cors, readToken, writeToken, baseMap, baseMapCredit } = options
  const {
    join,
    secret,
    cacheBytes,
    cachePolicy,
    split,
    heartbeatMs,
    maxStalenessMs,
    revalidateAfterMs,
    updates,
    pushStrategy,
    scheduler
  } = options
  const closers: Array<() => unknown> = []
  try {
    signal?.throwIfAborted()
    // Listen first, so that a port in use is reported at once and not after a long import.
    const http = await listenHttp(
      { ...(options.http ?? DEFAULT_HTTP), publicUrl, cors, readToken, writeToken, baseMap, baseMapCredit, demo },
      log,
      host?.port
    )
    closers.push(http.close)
    host?.onListening(http)
    const dataDir = options.dataDir === undefined || host !== undefined ? undefined : await openDataDir(options.dataDir)
    closers.push(() => dataDir?.release())
    const listening = await listenForPeers(options, host?.identity ?? dataDir, log)
    const network = host === undefined ? listening : withSubstitutes(listening, host.localAddresses)
    closers.push(() => network.close())
    const source = await openOwnSource(options, log)
    closers.push(() => source?.close())
    signal?.throwIfAborted()
    const environment = { network, clock: systemClock, random: Math.random, log, source, onWritten: host?.onWritten }
    const settings = {
      join,
      secret,
      cacheBytes,
      cachePolicy,
      split,
      heartbeatMs,
      maxStalenessMs,
      revalidateAfterMs,
      updates,
      pushStrategy,
      scheduler
    }
    const node = await unlessAborted(startNode(environment, settings), signal)
    closers.push(() => node.stop())
    const cacheDir = host?.cacheDir ?? options.dataDir
    const cacheFile = cacheDir === undefined ? undefined : new CacheFile(cacheDir, node, systemClock, log)
    await cacheFile?.open()
    closers.push(() => cacheFile?.close())
    // Poll once, so that an edge knows from the start which collections are tracked. The feed logs and retries a
    // failure.
    await node.feed.catchUp({ sinceMs: -Infinity, position: UNTRACKED }).catch(() => {})
    const membership = {
      addresses: [...network.self.addresses],
      collections: node.catalog.collections.map(({ id }) => id)
    }
    await host?.onJoined(node, membership)
    const status = http.serve(node)
    let closing: Promise<void> | undefined
    return {
      url: http.url,
      ...membership,
      status,
      finish: () => closeAll([http.close, () => cacheFile?.close()], log),
      close: () =>
        (closing ??= closeAll(
          [
            () => http.close(options.drainMs),
            () => node.leave(),
            () => cacheFile?.close(),
            () => source?.close(),
            () => dataDir?.release()
          ],
          log
        )),
      kill: () => (closing ??= closeAll(closers.reverse(), log))
    }
  } catch (error) {
    await closeAll(closers.reverse(), log)
    signal?.throwIfAborted()
    throw error
  }
}

async function openOwnSource(options: CheckedOptions, log: Log): Promise<Source | undefined> {
  const {
    source,
    dataDir = DEFAULT_IMPORT_DIR,
    collections,
    backend,
    file,
    writeToken,
    onChangedFile,
    onProgress,
    signal
  } = options
  if (source === undefined) return undefined
  return openSource(source, {
    log,
    dataDir: resolve(dataDir),
    collections,
    ...backend,
    file,
    writable: writeToken !== undefined,
    onChangedFile,
    onProgress,
    signal
  })
}

/**
 * Rejects as soon as the signal aborts. A join cannot be cancelled, but it fails once the caller closes the network. A
 * node that joins all the same is stopped.
 */
function unlessAborted(starting: Promise<PeerNode>, signal: AbortSignal | undefined): Promise<PeerNode> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason as Error)
    signal?.addEventListener('abort', abort, { once: true })
    starting
      .then(node => (signal?.aborted === true ? node.stop() : resolve(node)))
      .finally(() => signal?.removeEventListener('abort', abort))
      .catch(reject)
  })
}

/** Runs the closers in order, and carries on if one fails. */
async function closeAll(closers: Array<() => unknown>, log: Log): Promise<void> {
  for (const close of closers) {
    try {
      await close()
    } catch (error) {
      log.warn({ error: messageOf(error) }, 'a part of the peer did not close cleanly')
    }
  }
}
