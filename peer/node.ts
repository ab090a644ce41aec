import { Layouts } from '../model/cells.js'
import { DiscoError } from '../model/errors.js'
import { LimitCounter } from '../model/bounds.js'
import type { Catalog } from '../model/source.js'
import { NodeCache } from '../nodecache/node-cache.js'
import { Admission } from '../overlay/admission.js'
import { atSomeSeed, fetchCatalog, seedContact } from '../overlay/bootstrap.js'
import type { Context, OverlaySettings } from '../overlay/context.js'
import { Links } from '../overlay/links.js'
import { Origins } from '../overlay/origins.js'
import { Overlay } from '../overlay/overlay.js'
import { Parent, serveFetches } from '../overlay/parent.js'
import type { NodeEnvironment, NodeSettings, PeerNode } from './node-api.js'
import { NodeClock } from './node-clock.js'
import { CountedBackend, QueryCounter } from './node-counts.js'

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

    const backend = source === undefined ? new Parent(context, links, origins) : new CountedBackend(source)
    const layouts = new Layouts(catalog)
    const cache = new NodeCache(backend, layouts, limits, settings.cacheBytes ?? DEFAULT_CACHE_BYTES)
    const overlay = new Overlay(context, { links, origins, catalog, layouts, cache, backend }, seeds)
    if (backend instanceof Parent) backend.relays = () => [...seeds, ...overlay.neighbors.cards().map(({ contact }) => contact)]
    else serveFetches(links, backend)
    admission.isServing = true
    await overlay.start()

    const queries = new QueryCounter()
    return {
      catalog,
      query: (query, signal) => queries.count(overlay.query(query, signal)),
      feature: async (collection, id, signal) => backend.feature(layouts.of(collection).collection.id, id, signal),
      status: () => ({
        peerId: network.self.id,
        addresses: network.self.addresses,
        role: backend instanceof Parent ? 'edge' : 'origin',
        parent: backend instanceof Parent ? backend.current?.id ?? null : null,
        zones: overlay.territory.zones.map(({ box }) => box),
        neighbors: [...overlay.neighbors.table.keys()],
        cache: cache.usage,
        backend: backend instanceof Parent ? { queries: 0, features: 0 } : { ...backend.counts },
        queries: { ...queries.counts },
        overlay: overlay.counts,
        limitsReached: { ...limits.counts }
      }),
      leave: () => stopping ?? overlay.leave().finally(stop),
      stop
    }
  } catch (error) {
    await stop()
    throw error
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
