import type { Committed } from '../model/change/write.js'
import type { Catalog } from '../model/feature/collection.js'
import { cellsOf } from '../model/grid/cells.js'
import { DiscoError } from '../runtime/errors.js'
import { StoppableClock } from '../runtime/stoppable-clock.js'
import { systemClock } from '../runtime/system-clock.js'
import type { ClientWelcome } from '../wire/codec/generated/messages.js'
import { catalogFromWire } from '../wire/messages/catalog.js'
import type { Client, ClientOptions, Status } from './api.js'
import { callHandler, checkArgument, checkKeys, unlessAborted } from './app-boundary.js'
import { QueryExecutor } from './cache/query-executor.js'
import { Replica } from './cache/replica.js'
import { GatewayClient } from './connection/gateway-client.js'
import { Link } from './connection/link.js'
import { indexedDbStorage } from './storage/indexed-db.js'
import { StoredCache } from './storage/stored-cache.js'
import { VersionedStorage } from './storage/versioned-storage.js'
import { LiveQuery } from './watch/live-query.js'
import { type Batch, WriteQueue } from './writes/write-queue.js'

type Listen = (type: string, listener: () => void) => void
const platform = globalThis as {
  WebSocket?: ClientOptions['WebSocket']
  indexedDB?: unknown
  addEventListener?: Listen
  removeEventListener?: Listen
}
/** Events after which a page may have its network back, or may be about to be closed. */
const PAGE_EVENTS = ['online', 'offline', 'visibilitychange', 'pagehide']

/**
 * Makes a client. It returns at once, and connects in the background. `urls` are the roots of peers' HTTP APIs, which
 * are tried in turn.
 *
 * @example
 * const disco = connect('http://localhost:8080')
 * const { features } = await disco.query('places', { near: [6.08, 50.78], radiusMeters: 500 })
 */
export function connect(urls: string | readonly string[], options: ClientOptions = {}): Client {
  checkKeys('connect', options, [
    'token',
    'storage',
    'cacheBytes',
    'maxStalenessMs',
    'timeoutMs',
    'onStatus',
    'onQueuedWrite',
    'WebSocket'
  ])
  const {
    token = '',
    cacheBytes = 16 * 2 ** 20,
    maxStalenessMs = 30_000,
    timeoutMs = 10_000,
    WebSocket = platform.WebSocket
  } = options
  const peers = [urls].flat().map(String)
  checkArgument(
    peers.length > 0 && peers.every(url => /^(http|ws)s?:\/\/[^?#@]+$/i.test(url)),
    'connect needs the URL of a peer, such as http://localhost:8080.'
  )
  checkArgument(
    cacheBytes >= 0 && Math.min(maxStalenessMs, timeoutMs) >= 100 && timeoutMs < 2 ** 30,
    'cacheBytes must be 0 or more, and maxStalenessMs and timeoutMs 100 or more.'
  )
  checkArgument(WebSocket !== undefined, 'This platform has no WebSocket: pass one as an option.')
  const { storage: appStorage = 'indexedDB' in platform ? indexedDbStorage(`disco ${[...peers].sort()[0]}`) : null } =
    options

  const clock = new StoppableClock(systemClock)
  const watches = new Set<LiveQuery<never>>()
  let replica: Replica | undefined
  let catalogTag = ''
  let closing: Promise<void> | undefined
  const reportStatus = (): void => callHandler(options.onStatus, status())
  const refreshWatches = (): void => watches.forEach(watch => watch.refresh())
  const storage = new VersionedStorage(appStorage ?? undefined, clock, reportStatus)
  const storedCache = new StoredCache(storage, clock, () => replica)
  const link = new Link({ urls: peers, token, timeoutMs, WebSocket }, clock, {
    catalogTag: () => catalogTag,
    welcomed(welcome) {
      if (welcome.catalogTag === catalogTag) return
      applyCatalog(welcome)
      void storage.writeJson('catalog', welcome)
    },
    changed() {
      if (link.state === 'offline') storedCache.saveSoon()
      refreshWatches()
      reportStatus()
    }
  })
  const executor = new QueryExecutor(link, clock)
  const writes = new WriteQueue(link, storage, {
    commit,
    freeStorage: () => storedCache.clear(),
    changed: reportStatus,
    settled: options.onQueuedWrite
  })
  const started = start()

  async function start(): Promise<void> {
    const keys = await storage.keys()
    const welcome = await storage.readJson<ClientWelcome>('catalog')
    if (welcome !== undefined) applyCatalog(welcome)
    await storedCache.restore(keys)
    await writes.restore(keys)
    void link.run()
  }

  /** Takes on a peer's catalog. Cached cells are kept, unless the data set or its layout has changed. */
  function applyCatalog(welcome: ClientWelcome): void {
    const catalog = catalogFromWire(welcome.catalog)
    catalogTag = welcome.catalogTag
    // A peer of the first release says nothing of levels, and can serve only cells of a collection's own level.
    const losesLevels = replica?.catalog.collections.some(
      ({ hasLevels }, i) => hasLevels === true && catalog.collections[i]?.hasLevels === undefined
    )
    if (
      replica !== undefined &&
      losesLevels === false &&
      layoutFingerprint(replica.catalog) === layoutFingerprint(catalog)
    ) {
      return replica.catalog.collections.forEach((collection, i) => Object.assign(collection, catalog.collections[i]))
    }
    replica?.close()
    replica = new Replica(
      catalog,
      link,
      clock,
      { cacheBytes, maxStalenessMs },
      {
        applied(change) {
          for (const watch of watches) watch.applied(change)
          storedCache.saveSoon()
        },
        followingChanged(tookChanges) {
          for (const watch of watches) watch.cellsChanged(tookChanges)
          storedCache.saveSoon()
        },
        isWatched: (collection, key) => [...watches].some(watch => watch.needs(collection, key))
      }
    )
  }

  /** Waits for a connection only if there is no saved catalog, or it lacks the collection. */
  async function currentReplica(collection?: string): Promise<Replica> {
    await started
    if (link.state === 'closed' || replica?.catalog.collections.some(({ id }) => id === (collection ?? id)) !== true)
      await link.connected()
    return replica!
  }

  async function commit({ key, writes, dataset }: Batch): Promise<Committed> {
    const gateway = new GatewayClient(link, replica!.layouts, clock, () => {
      if ((dataset ??= replica!.catalog.dataset) !== replica!.catalog.dataset)
        throw new DiscoError('conflict', 'The peer now serves another data set.')
    })
    const committed = await gateway.write({ writes, idempotencyKey: key })
    for (const { collection } of writes) replica!.coordinator.noteWrite(collection, committed.position)
    return committed
  }

  function status(): Status {
    const { bytes = 0, cells = 0, features = 0 } = replica?.cache.usage ?? {}
    return {
      connection: link.state,
      peer: link.url,
      connectionError: link.state === 'offline' ? link.error : undefined,
      isPersistent: storage.isWorking && writes.areStored,
      storageError: storage.error,
      queuedWrites: writes.size,
      cache: { bytes, cells, features }
    }
  }

  function onPageEvent(): void {
    link.reconnectNow()
    void started.then(() => storedCache.save())
  }
  for (const type of PAGE_EVENTS) platform.addEventListener?.(type, onPageEvent)

  return {
    query: <Properties>(collection: string, query: Parameters<Client['query']>[1] = {}) =>
      unlessAborted(
        currentReplica(collection).then(async replica => {
          query?.signal?.throwIfAborted()
          const answer = await executor.query<Properties>(replica, collection, query)
          if (answer.trace.remainder.length > 0) storedCache.saveSoon()
          return answer
        }),
        query?.signal
      ),
    watch: (collection, query, handlers) =>
      new LiveQuery(
        { link, executor, watches, replica: () => currentReplica(collection) },
        collection,
        query ?? {},
        handlers ?? {}
      ),
    async write(oneOrMore, options = {}) {
      checkKeys('The second argument of write', options, ['signal'])
      const { signal } = options
      await started
      signal?.throwIfAborted()
      if (link.state === 'closed') throw link.error!
      return writes.add([oneOrMore].flat(), replica?.catalog.dataset, signal)
    },
    collections: ({ signal } = {}) =>
      unlessAborted(
        currentReplica().then(({ catalog }) => catalog.collections.map(collection => ({ ...collection }))),
        signal
      ),
    cachedCells: id =>
      (replica?.cache.getDesc() ?? []).flatMap(({ collection, groups }) =>
        collection === id ? cellsOf(groups).map(([key]) => replica!.layouts.of(id).grid.box(key)) : []
      ),
    get status() {
      return status()
    },
    reconnect: () => link.reconnectNow(),
    close: () =>
      (closing ??= (async () => {
        for (const type of PAGE_EVENTS) platform.removeEventListener?.(type, onPageEvent)
        for (const watch of watches) watch.close()
        await started
        link.close()
        replica?.close()
        await Promise.all([writes.resolveAsQueued(), storedCache.save()])
        clock.stop()
      })())
  }
}

/** Everything in a catalog that cached cells depend on. */
function layoutFingerprint({ dataset, collections }: Catalog): string {
  return JSON.stringify([
    dataset,
    collections.map(({ id, gridLevel, typeProperty, typeParents }) => [id, gridLevel, typeProperty, typeParents])
  ])
}
