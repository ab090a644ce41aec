import { UNTRACKED } from '../../model/change/change.js'
import type { Feed } from '../../model/change/feed.js'
import { checkBatch } from '../../model/change/write-check.js'
import type { Catalog } from '../../model/feature/collection.js'
import { relates } from '../../model/geometry/relate.js'
import { Layouts } from '../../model/grid/cells.js'
import { DEFAULT_BOUNDS, type StalenessBounds } from '../../model/query/freshness.js'
import type { Source } from '../../model/query/source.js'
import { type CacheSettings, NodeCache } from '../../nodecache/node-cache.js'
import { BenefitPolicy } from '../../nodecache/policy/benefit-policy.js'
import { QueryCoordinator } from '../../nodecache/read/query-coordinator.js'
import type { DataAccess } from '../../origin/data-access.js'
import { OriginAccess } from '../../origin/origin-access.js'
import { ParentClient } from '../../origin/parent-client.js'
import { parentHandlers } from '../../origin/parent-handlers.js'
import { ParentSelector } from '../../origin/parent-selector.js'
import { cachedSnapshots } from '../../origin/snapshots.js'
import type { OverlayContext, OverlaySettings } from '../../overlay/context.js'
import { atSomeSeed, fetchCatalog, seedContact } from '../../overlay/membership/bootstrap.js'
import { Origins } from '../../overlay/membership/origins.js'
import { Overlay } from '../../overlay/overlay.js'
import { Handshake } from '../../overlay/transport/handshake.js'
import { Links } from '../../overlay/transport/links.js'
import { ClientPush } from '../../push/client-push/client-push.js'
import { Sharers } from '../../push/client-push/sharers.js'
import { Watches } from '../../push/rules/watch/watches.js'
import { Digests } from '../../push/sync/digests.js'
import { Follower } from '../../push/sync/follower.js'
import { Publisher } from '../../push/sync/publisher.js'
import { DiscoError } from '../../runtime/errors.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import type { Log } from '../../runtime/log.js'
import { StoppableClock } from '../../runtime/stoppable-clock.js'
import { PARENT_REQUESTS } from '../../wire/rpc/protocol.js'
import { ClusterCrawler } from './cluster-crawler.js'
import type { NodeEnvironment, NodeSettings, NodeStatus, PeerNode } from './peer-node.js'
import { QueryCounter } from './query-counter.js'

const DEFAULT_CACHE_BYTES = 256 * 1024 * 1024

/** Resolves once the node owns a zone. If it cannot join, it closes the network and rejects with the reason. */
export async function startNode(
  { network, source, ...environment }: NodeEnvironment,
  settings: NodeSettings = {}
): Promise<PeerNode> {
  const clock = new StoppableClock(environment.clock)
  const limits = new LimitCounter()
  const context: OverlayContext = {
    ...environment,
    self: network.self,
    clock,
    limits,
    settings: overlaySettings(settings)
  }
  const admission = new Handshake(network.self.id, settings.secret)
  const links = new Links(context, network, admission)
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
    admission.dataset = source?.catalog.dataset ?? ''
    const joined =
      seeds.length === 0 ? undefined : await atSomeSeed(context, seeds, seed => fetchCatalog(links, origins, seed))
    const catalog = source === undefined ? joined! : withGridsOf(joined, source.catalog)
    admission.dataset = catalog.dataset

    const layouts = new Layouts(catalog)
    const bounds = {
      maxStalenessMs: settings.maxStalenessMs ?? DEFAULT_BOUNDS.maxStalenessMs,
      revalidateAfterMs: settings.revalidateAfterMs ?? DEFAULT_BOUNDS.revalidateAfterMs
    }
    const data = await connectData(
      { ...context, log: warningWhile(() => stopping === undefined, context.log) },
      { source, links, origins, catalog, layouts },
      { ...settings, ...bounds }
    )
    const { access, follower, feed, publisher, parent } = data
    const capacityBytes = settings.cacheBytes ?? DEFAULT_CACHE_BYTES
    const benefit: CacheSettings['policy'] = store =>
      new BenefitPolicy(
        { store, layouts: catalog.collections.map(({ id }) => layouts.of(id)), clock, limits },
        capacityBytes
      )
    const cache = new NodeCache(
      { source: access, feed: follower, layouts, clock, limits, relate: relates },
      { capacityBytes, updates: data.updates, policy: settings.cachePolicy === 'lru' ? undefined : benefit }
    )
    const overlay = new Overlay(context, { links, origins, catalog, layouts, cache }, seeds)
    const entry = new QueryCoordinator({ layouts, cells: overlay, backend: access }, clock, bounds)
    if (parent !== undefined)
      parent.relays = () => [...seeds, ...overlay.neighbors.cards().map(({ contact }) => contact)]
    admission.isServing = true
    await overlay.start()

    const queries = new QueryCounter(clock)
    const api: Pick<PeerNode, 'query' | 'feature' | 'write'> = {
      query: (query, signal) => queries.count(() => entry.query(query, signal)),
      feature: async (collection, id, signal) => access.feature(layouts.of(collection).collection.id, id, signal),
      async write(batch) {
        const committed = await access.write(checkBatch(batch, layouts))
        for (const { collection } of batch.writes) entry.noteWrite(collection, committed.position)
        return committed
      }
    }
    const watches = new Watches(
      { ...environment, clock, dataset: catalog.dataset, layouts, relate: relates, feed, data: api },
      limits,
      settings
    )
    const census = new ClusterCrawler(context, {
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
function warningWhile(isRunning: () => boolean, log: Log): Log {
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
 * A grid is chosen from a sample of the data, which may have changed since the overlay began. A joining origin takes
 * the overlay's.
 */
function withGridsOf(overlay: Catalog | undefined, own: Catalog): Catalog {
  const levels = new Map(overlay?.collections.map(({ id, gridLevel }) => [id, gridLevel]))
  const collections = own.collections.map(collection => ({
    ...collection,
    gridLevel: levels.get(collection.id) ?? collection.gridLevel
  }))
  return { dataset: own.dataset, collections }
}

/** Each level of the change tree confirms itself this many times within the staleness bound, so a hit seldom waits. */
const CONFIRMATIONS_PER_BOUND = 4
const MIN_CONFIRM_MS = 20

/** A node's place in the change tree. */
export interface NodeData {
  access: DataAccess
  /** Keeps the node cache fresh. */
  follower: Follower
  /** The node cache's policy. */
  updates: NodeSettings['updates']
  feed: Feed
  /** Serves followers further down. */
  publisher: Publisher
  /** Only at an edge. */
  parent?: ParentSelector
  status: () => Pick<NodeStatus, 'backend' | 'changes' | 'clientPush'>
}

interface Parts {
  source: Source | undefined
  links: Links
  origins: Origins
  catalog: Catalog
  layouts: Layouts
}

/** An origin's own cache follows it just as an edge's does, only without a link between them. */
export async function connectData(
  context: OverlayContext,
  parts: Parts,
  settings: NodeSettings & StalenessBounds
): Promise<NodeData> {
  const { source, links, origins, catalog, layouts } = parts
  const { clock, self } = context
  const { deltas = true, scoping = true, updates, pushStrategy = 'server' } = settings
  const confirmMs = Math.max(MIN_CONFIRM_MS, settings.maxStalenessMs / CONFIRMATIONS_PER_BOUND)
  if (source === undefined) {
    const parent = new ParentSelector(context, links, origins)
    const clientPush = new ClientPush(parent.ask, self, ({ id, addresses }, handout) =>
      links.notify({ id, addresses: [...addresses] }, handout)
    )
    links.onNotice('Handout', handout => clientPush.receive(handout))
    const access = new ParentClient(pushStrategy === 'client' ? clientPush.ask : parent.ask, layouts, clock, deltas)
    const follower = new Follower(access, layouts, context, {
      id: self.id,
      confirmMs,
      wantsPatches: deltas,
      isOnDemand: !scoping && updates === 'lazy'
    })
    if (!scoping) for (const { id } of catalog.collections) follower.cover(id, null)
    const publisher = new Publisher(follower, layouts, context)
    const status: NodeData['status'] = () =>
      statusOf(follower, publisher, { queries: 0, features: 0 }, clientPush.counts)
    // Without scoping, a lazy edge fetches all changes when it must, so its cells need not be marked one by one.
    return { access, follower, updates: scoping ? updates : 'eager', feed: follower, publisher, parent, status }
  }
  const access = new OriginAccess(source, layouts, context, confirmMs)
  const { tail, publisher } = access
  const { handlers, counts: handouts } = new Sharers(
    parentHandlers(access, new Digests(layouts, clock), layouts, clock),
    layouts,
    context
  )
  // One may still come for an earlier life as an edge.
  links.onNotice('Handout', () => {})
  for (const type of PARENT_REQUESTS)
    links.onRequest(type, (request, _, signal) => handlers[type](request as never, signal))
  // A log that cannot be read yet is tried again, and has been reported.
  await tail.catchUp({ sinceMs: clock.now(), position: UNTRACKED }).catch(() => {})
  const follower = new Follower(access, layouts, context, { id: self.id, confirmMs, wantsPatches: false })
  return {
    access,
    follower,
    updates,
    feed: tail,
    publisher,
    status: () => statusOf(tail, publisher, { ...access.counts }, handouts)
  }

  function statusOf(
    { position, confirmedMs, tracked }: Feed,
    { counts }: Publisher,
    backend: NodeStatus['backend'],
    direct: Partial<NodeStatus['clientPush']>
  ): ReturnType<NodeData['status']> {
    const ageMs = confirmedMs === -Infinity ? null : Math.round(clock.now() - confirmedMs)
    const clientPush = {
      isOn: pushStrategy === 'client',
      sent: 0,
      received: 0,
      ignored: 0,
      handedOut: 0,
      backstops: 0,
      ...direct
    }
    return { backend, clientPush, changes: { position, ageMs, tracked: [...tracked], ...counts } }
  }
}
