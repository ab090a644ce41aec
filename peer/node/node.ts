import { UNTRACKED } from '../../model/change/change.js'
import type { Feed } from '../../model/change/feed.js'
import { checkBatch } from '../../model/change/write-check.js'
import type { Catalog } from '../../model/feature/collection.js'
import { WORLD, boxContains, boxIntersection } from '../../model/geometry/box.js'
import { relates } from '../../model/geometry/relate.js'
import { Layouts } from '../../model/grid/cells.js'
import { DEFAULT_BOUNDS } from '../../model/query/freshness.js'
import type { Source } from '../../model/query/source.js'
import { type CacheSettings, NodeCache } from '../../nodecache/node-cache.js'
import { BenefitPolicy } from '../../nodecache/policy/benefit-policy.js'
import { QueryCoordinator } from '../../nodecache/read/query-coordinator.js'
import type { DataAccess } from '../../origin/data-access.js'
import { OriginAccess } from '../../origin/origin-access.js'
import { ParentClient } from '../../origin/parent-client.js'
import { parentHandlers } from '../../origin/parent-handlers.js'
import { ParentSelector } from '../../origin/parent-selector.js'
import type { ChangeTreePlugin } from '../../origin/plugin.js'
import { cachedSnapshots } from '../../origin/snapshots.js'
import { StatisticsKeeper, followStatistics } from '../../origin/statistics.js'
import type { OverlayContext, OverlaySettings } from '../../overlay/context.js'
import { atSomeSeed, fetchCatalog, seedContact } from '../../overlay/membership/bootstrap.js'
import { Origins } from '../../overlay/membership/origins.js'
import { Overlay } from '../../overlay/overlay.js'
import { Handshake } from '../../overlay/transport/handshake.js'
import { Links } from '../../overlay/transport/links.js'
import { Watches } from '../../push/rules/watch/watches.js'
import { Digests } from '../../push/sync/digests.js'
import { Follower } from '../../push/sync/follower.js'
import { Publisher } from '../../push/sync/publisher.js'
import { DiscoError } from '../../runtime/errors.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import type { Log } from '../../runtime/log.js'
import { StoppableClock } from '../../runtime/stoppable-clock.js'
import { PARENT_REQUESTS } from '../../wire/rpc/protocol.js'
import { useGeometryThreads } from './geometry-threads.js'
import { DEFAULT_CACHE_BYTES } from '../defaults.js'
import { ClientPushPlugin } from './client-push-plugin.js'
import { ClusterCrawler } from './cluster-crawler.js'
import type { NodeEnvironment, NodeSettings, NodeStatus, PeerNode } from './peer-node.js'
import { QueryCounter } from './query-counter.js'

/**
 * Each level of the change tree confirms its position this many times within the staleness bound, so that a hit seldom
 * has to wait for a confirmation.
 */
const CONFIRMATIONS_PER_BOUND = 4
const MIN_CONFIRM_MS = 20

/**
 * Wires the parts of a node together, and joins the overlay. Resolves once the node owns a zone. If it cannot join, it
 * closes the network and rejects with the reason.
 */
export async function startNode(
  { network, source, onWritten, ...environment }: NodeEnvironment,
  settings: NodeSettings = {}
): Promise<PeerNode> {
  const clock = new StoppableClock(environment.clock)
  const limits = new LimitCounter()
  useGeometryThreads(clock, limits)
  const context: OverlayContext = {
    ...environment,
    self: network.self,
    clock,
    limits,
    settings: overlaySettings(settings)
  }
  const handshake = new Handshake(network.self.id, settings.secret)
  const links = new Links(context, network, handshake)
  let stopping: Promise<void> | undefined
  const stop = (): Promise<void> => {
    clock.stop()
    links.close()
    return (stopping ??= network.close())
  }
  try {
    const origins = new Origins(context, source !== undefined)
    const seeds = (settings.join ?? []).map(seedContact)
    if (source === undefined && seeds.length === 0)
      throw new DiscoError('invalid', 'A peer needs a source to serve, or a peer to join.')
    handshake.dataset = source?.catalog.dataset ?? ''
    const joined =
      seeds.length === 0 ? undefined : await atSomeSeed(context, seeds, seed => fetchCatalog(links, origins, seed))
    const catalog = source === undefined ? joined! : withGridsOf(joined, source.catalog)
    handshake.dataset = catalog.dataset

    const layouts = new Layouts(catalog)
    const bounds = {
      maxStalenessMs: settings.maxStalenessMs ?? DEFAULT_BOUNDS.maxStalenessMs,
      revalidateAfterMs: settings.revalidateAfterMs ?? DEFAULT_BOUNDS.revalidateAfterMs
    }
    const clientPush = new ClientPushPlugin(settings.pushStrategy === 'client', context, links, layouts)
    const treeContext = { ...context, log: warnOnlyWhile(() => stopping === undefined, context.log) }
    const treeParts = {
      links,
      origins,
      layouts,
      plugins: [clientPush, ...(settings.plugins ?? [])],
      confirmMs: Math.max(MIN_CONFIRM_MS, bounds.maxStalenessMs / CONFIRMATIONS_PER_BOUND)
    }
    const { access, follower, feed, publisher, parent, backendCounts } =
      source === undefined ? attachAsEdge(treeContext, treeParts) : await attachAsOrigin(treeContext, treeParts, source)
    if (source !== undefined) new StatisticsKeeper(source, catalog, feed, context)
    else followStatistics(catalog, links, () => parent?.current ?? origins.others().at(0), context)
    const capacityBytes = settings.cacheBytes ?? DEFAULT_CACHE_BYTES
    const benefit: CacheSettings['policy'] = store =>
      new BenefitPolicy(
        { store, layouts: catalog.collections.map(({ id }) => layouts.of(id)), clock, limits },
        capacityBytes
      )
    const cache = new NodeCache(
      {
        source: access,
        feed: follower,
        layouts,
        clock,
        limits,
        relate: relates,
        owns: (box): boolean =>
          overlay.territory.zones.some(zone => boxContains(zone.box, boxIntersection(box, WORLD) ?? box))
      },
      { capacityBytes, updates: settings.updates, policy: settings.cachePolicy === 'lru' ? undefined : benefit }
    )
    const overlay = new Overlay(context, { links, origins, catalog, layouts, cache }, seeds)
    const coordinator = new QueryCoordinator(
      { layouts, cells: overlay, backend: access, isTracked: id => feed.tracked.has(id) },
      clock,
      bounds
    )
    if (parent !== undefined)
      parent.relays = () => [...seeds, ...overlay.neighbors.records().map(({ contact }) => contact)]
    handshake.isServing = true
    await overlay.start()

    const queries = new QueryCounter(clock)
    const api: Pick<PeerNode, 'query' | 'feature' | 'write'> = {
      query: (query, signal) => queries.count(() => coordinator.query(query, signal)),
      feature: async (collection, id, signal) => access.feature(layouts.of(collection).collection.id, id, signal),
      async write(batch) {
        const committed = await access.write(checkBatch(batch, layouts))
        const { position } = committed
        const collections = [...new Set(batch.writes.map(({ collection }) => collection))]
        for (const collection of collections) coordinator.noteWrite(collection, position)
        await onWritten?.(collections.map(collection => ({ collection, position })))
        return committed
      }
    }
    const watches = new Watches(
      { ...environment, clock, dataset: catalog.dataset, layouts, relate: relates, feed, data: api },
      limits,
      settings
    )
    const crawler = new ClusterCrawler(context, {
      links,
      layouts,
      cache,
      neighbors: () => overlay.neighbors.records().map(({ contact }) => contact),
      status: () => node.status(),
      latencies: () => queries.latencies.durations
    })
    const node: PeerNode = {
      ...api,
      item: (query, signal) => queries.count(() => coordinator.feature(query, cache, access, signal)),
      noteWrite: (collection, position) => coordinator.noteWrite(collection, position),
      catalog,
      feed,
      watches,
      cache,
      forClients: {
        ...api,
        ...cachedSnapshots(
          { queryCells: (part, signal) => queries.countCells(() => overlay.queryCells(part, signal)) },
          layouts
        ),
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
        backend: { ...backendCounts },
        clientPush: clientPush.status,
        changes: {
          position: feed.position,
          ageMs: feed.confirmedMs === -Infinity ? null : Math.round(clock.now() - feed.confirmedMs),
          tracked: [...feed.tracked],
          ...publisher.counts
        },
        queries: { ...queries.counts },
        overlay: overlay.counts,
        pushes: watches.status(),
        limitsReached: { ...source?.limitsReached, ...limits.counts }
      }),
      census: collection => crawler.getSnapshot(collection),
      leave: () => stopping ?? overlay.leave().finally(stop),
      stop
    }
    return node
  } catch (error) {
    await stop()
    throw error
  }
}

/** A log whose warnings turn into debug lines once the node stops, since stopping breaks the poll that is open. */
function warnOnlyWhile(isRunning: () => boolean, log: Log): Log {
  return {
    debug: (...line) => log.debug(...line),
    info: (...line) => log.info(...line),
    warn: (...line) => log[isRunning() ? 'warn' : 'debug'](...line),
    error: (...line) => log.error(...line)
  }
}

function overlaySettings(settings: NodeSettings): OverlaySettings {
  const {
    split = 'workload',
    heartbeatMs = 1000,
    loadHalfLifeMs = 60 * heartbeatMs,
    learnOwners = true,
    hotCopies = true
  } = settings
  return {
    split,
    heartbeatMs,
    loadHalfLifeMs,
    learnOwners,
    hotCopies,
    followLoad: settings.followLoad ?? split === 'workload'
  }
}

/**
 * The origin's own catalog, with the overlay's grid levels. Levels are chosen from a sample of the data, which may have
 * changed since the overlay began, and all peers must use the same.
 */
function withGridsOf(overlay: Catalog | undefined, own: Catalog): Catalog {
  const levels = new Map(overlay?.collections.map(({ id, gridLevel }) => [id, gridLevel]))
  const collections = own.collections.map(collection => ({
    ...collection,
    gridLevel: levels.get(collection.id) ?? collection.gridLevel
  }))
  return { dataset: own.dataset, collections }
}

/** A node's place in the change tree. */
interface TreePosition {
  access: DataAccess
  /** Keeps the node cache fresh. */
  follower: Follower
  feed: Feed
  /** Serves this node's own followers: SDK clients and, at an origin, edges. */
  publisher: Publisher
  /** Only at an edge. */
  parent?: ParentSelector
  backendCounts: NodeStatus['backend']
}

interface TreeParts {
  links: Links
  origins: Origins
  layouts: Layouts
  plugins: readonly ChangeTreePlugin[]
  confirmMs: number
}

function attachAsEdge(
  context: OverlayContext,
  { links, origins, layouts, plugins, confirmMs }: TreeParts
): TreePosition {
  const parent = new ParentSelector(context, links, origins)
  const ask = plugins.reduce((inner, plugin) => plugin.wrapRequests?.(inner) ?? inner, parent.ask)
  const Client = plugins.find(plugin => plugin.ParentClient)?.ParentClient ?? ParentClient
  const EdgeFollower = plugins.find(plugin => plugin.Follower)?.Follower ?? Follower
  const access = new Client(ask, layouts, context.clock)
  const follower = new EdgeFollower(access, layouts, context, { id: context.self.id, confirmMs, wantsPatches: true })
  const publisher = new Publisher(follower, layouts, context)
  return { access, follower, feed: follower, publisher, parent, backendCounts: { queries: 0, features: 0 } }
}

/** An origin's own cache follows its log just as an edge's does, only without a link in between. */
async function attachAsOrigin(
  context: OverlayContext,
  { links, layouts, plugins, confirmMs }: TreeParts,
  source: Source
): Promise<TreePosition> {
  const { clock, self } = context
  const access = new OriginAccess(source, layouts, context, confirmMs)
  const handlers = plugins.reduce(
    (inner, plugin) => plugin.wrapHandlers?.(inner) ?? inner,
    parentHandlers(access, new Digests(layouts, clock), layouts, clock)
  )
  for (const type of PARENT_REQUESTS)
    links.onRequest(type, (request, _, signal) => handlers[type](request as never, signal))
  // If the log cannot be read yet, the tail logs that and keeps trying.
  await access.tail.catchUp({ sinceMs: clock.now(), position: UNTRACKED }).catch(() => {})
  const follower = new Follower(access, layouts, context, { id: self.id, confirmMs, wantsPatches: false })
  return { access, follower, feed: access.tail, publisher: access.publisher, backendCounts: access.counts }
}
