import { LimitCounter } from '../model/bounds.js'
import { Layouts } from '../model/cells.js'
import { Entry } from '../model/entry.js'
import type { Log } from '../model/environment.js'
import { DiscoError } from '../model/errors.js'
import { compileFilter } from '../model/evaluate.js'
import { DEFAULT_BOUNDS } from '../model/freshness.js'
import type { Catalog } from '../model/source.js'
import { checkBatch } from '../model/write-check.js'
import { BenefitPolicy } from '../nodecache/benefit/policy.js'
import { type CacheSettings, NodeCache } from '../nodecache/node-cache.js'
import { Admission } from '../overlay/admission.js'
import { atSomeSeed, fetchCatalog, seedContact } from '../overlay/bootstrap.js'
import type { Context, OverlaySettings } from '../overlay/context.js'
import { Links } from '../overlay/links.js'
import { Origins } from '../overlay/origins.js'
import { Overlay } from '../overlay/overlay.js'
import { Watches } from '../push/rules/watches.js'
import { cachedSnapshots } from '../push/snapshots.js'
import { CensusTaker } from './console/census.js'
import type { NodeEnvironment, NodeSettings, PeerNode } from './node-api.js'
import { NodeClock } from './node-clock.js'
import { QueryCounter } from './node-counts.js'
import { connectData } from './node-data.js'

const DEFAULT_CACHE_BYTES = 256 * 1024 * 1024

/** Resolves once the node owns a zone. If it cannot join, it closes the network and rejects with the reason. */
export async function startNode ({ network, source, ...environment }: NodeEnvironment, settings: NodeSettings = {}): Promise<PeerNode> {
  const clock = new NodeClock(environment.clock)
  const limits = new LimitCounter()
  const context: Context = { ...environment, self: network.self, clock, limits, settings: overlaySettings(settings) }
  const admission = new Admission(network.self.id, settings.secret)
  const links = new Links(context, network, admission)
  let stopping: Promise<void> | undefined
  const stop = (): Promise<void> => {
    clock.stop()
    links.close()
    return stopping ??= network.close()
  }
  try {
    const origins = new Origins(context, source !== undefined)
    const seeds = (settings.join ?? []).map(seedContact)
    if (source === undefined && seeds.length === 0) throw new DiscoError('invalid', 'A peer needs a source to serve, or a peer to join.')
    admission.dataset = source?.catalog.dataset ?? ''
    const joined = seeds.length === 0 ? undefined : await atSomeSeed(context, seeds, seed => fetchCatalog(links, origins, seed))
    const catalog = source === undefined ? joined! : withGridsOf(joined, source.catalog)
    admission.dataset = catalog.dataset

    const layouts = new Layouts(catalog)
    const bounds = {
      maxStalenessMs: settings.maxStalenessMs ?? DEFAULT_BOUNDS.maxStalenessMs,
      revalidateAfterMs: settings.revalidateAfterMs ?? DEFAULT_BOUNDS.revalidateAfterMs
    }
    const data = await connectData({ ...context, log: warningWhile(() => stopping === undefined, context.log) }, { source, links, origins, catalog, layouts }, { ...settings, ...bounds })
    const { access, follower, feed, publisher, parent } = data
    const capacityBytes = settings.cacheBytes ?? DEFAULT_CACHE_BYTES
    const benefit: CacheSettings['policy'] = store =>
      new BenefitPolicy({ store, layouts: catalog.collections.map(({ id }) => layouts.of(id)), clock, limits }, capacityBytes)
    const cache = new NodeCache(
      { source: access, feed: follower, layouts, clock, limits, compileFilter },
      { capacityBytes, updates: data.updates, policy: settings.cachePolicy === 'lru' ? undefined : benefit }
    )
    const overlay = new Overlay(context, { links, origins, catalog, layouts, cache }, seeds)
    const entry = new Entry({ layouts, cells: overlay, backend: access }, clock, bounds)
    if (parent !== undefined) parent.relays = () => [...seeds, ...overlay.neighbors.cards().map(({ contact }) => contact)]
    admission.isServing = true
    await overlay.start()

    const queries = new QueryCounter(clock)
    const api: Pick<PeerNode, 'query' | 'feature' | 'write'> = {
      query: (query, signal) => queries.count(() => entry.query(query, signal)),
      feature: async (collection, id, signal) => access.feature(layouts.of(collection).collection.id, id, signal),
      async write (batch) {
        const committed = await access.write(checkBatch(batch, layouts))
        for (const { collection } of batch.writes) entry.noteWrite(collection, committed.position)
        return committed
      }
    }
    const watches = new Watches({ ...environment, clock, dataset: catalog.dataset, layouts, compileFilter, feed, data: api }, limits, settings)
    const census = new CensusTaker(context, {
      links,
      layouts,
      cache,
      neighbors: () => overlay.neighbors.cards().map(({ contact }) => contact),
      status: () => node.status(),
      latencies: () => queries.latencies.durations
    })
    const node: PeerNode = {
      ...api,
      catalog,
      feed,
      watches,
      cache,
      forClients: {
        ...api,
        ...cachedSnapshots(overlay, layouts),
        history: query => access.history(query),
        poll: (poll, signal) => publisher.poll(poll, signal),
        forget: id => publisher.forget(id)
      },
      status: () => ({
        peerId: network.self.id,
        addresses: network.self.addresses,
        role: parent === undefined ? 'origin' : 'edge',
        parent: parent?.current?.id ?? null,
        zones: overlay.territory.zones.map(({ box }) => box),
        neighbors: [...overlay.neighbors.table.keys()],
        cache: cache.usage,
        ...data.status(),
        queries: { ...queries.counts },
        overlay: overlay.counts,
        pushes: watches.status(),
        limitsReached: { ...source?.limitsReached, ...limits.counts }
      }),
      census: collection => census.take(collection),
      leave: () => stopping ?? overlay.leave().finally(stop),
      stop
    }
    return node
  } catch (error) {
    await stop()
    throw error
  }
}

/** Closing our own links breaks the poll that is open, which is no cause for a warning. */
function warningWhile (isRunning: () => boolean, log: Log): Log {
  return {
    debug: (...line) => log.debug(...line),
    info: (...line) => log.info(...line),
    warn: (...line) => log[isRunning() ? 'warn' : 'debug'](...line),
    error: (...line) => log.error(...line)
  }
}

function overlaySettings (settings: NodeSettings): OverlaySettings {
  const { split = 'workload', heartbeatMs = 1000, loadHalfLifeMs = 60 * heartbeatMs, learnOwners = true, hotCopies = true } = settings
  return { split, heartbeatMs, loadHalfLifeMs, learnOwners, hotCopies, followLoad: settings.followLoad ?? split === 'workload' }
}

/** A grid is chosen from a sample of the data, which may have changed since the overlay began. A joining origin takes the overlay's. */
function withGridsOf (overlay: Catalog | undefined, own: Catalog): Catalog {
  const levels = new Map(overlay?.collections.map(({ id, gridLevel }) => [id, gridLevel]))
  const collections = own.collections.map(collection => ({ ...collection, gridLevel: levels.get(collection.id) ?? collection.gridLevel }))
  return { dataset: own.dataset, collections }
}
