import type { Layouts } from '../model/cells.js'
import { UNTRACKED } from '../model/change.js'
import type { Feed } from '../model/feed.js'
import type { StalenessBounds } from '../model/freshness.js'
import type { Catalog, Source } from '../model/source.js'
import type { Context } from '../overlay/context.js'
import type { Links } from '../overlay/links.js'
import type { Origins } from '../overlay/origins.js'
import { Parent } from '../overlay/parent.js'
import { ClientPush } from '../push/client-push.js'
import { Digests } from '../push/digests.js'
import { parentHandlers } from '../push/downstream.js'
import { Follower } from '../push/follower.js'
import { OriginAccess } from '../push/origin-access.js'
import { Publisher } from '../push/publisher.js'
import { Sharers } from '../push/sharers.js'
import { type DataAccess, Upstream } from '../push/upstream.js'
import { PARENT_REQUESTS } from '../wire/protocol.js'
import type { NodeSettings, NodeStatus } from './node-api.js'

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
  parent?: Parent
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
export async function connectData (context: Context, parts: Parts, settings: NodeSettings & StalenessBounds): Promise<NodeData> {
  const { source, links, origins, catalog, layouts } = parts
  const { clock, self } = context
  const { deltas = true, scoping = true, updates, pushStrategy = 'server' } = settings
  const confirmMs = Math.max(MIN_CONFIRM_MS, settings.maxStalenessMs / CONFIRMATIONS_PER_BOUND)
  if (source === undefined) {
    const parent = new Parent(context, links, origins)
    const clientPush = new ClientPush(parent.ask, self, ({ id, addresses }, handout) => links.notify({ id, addresses: [...addresses] }, handout))
    links.onNotice('Handout', handout => clientPush.receive(handout))
    const access = new Upstream(pushStrategy === 'client' ? clientPush.ask : parent.ask, layouts, clock, deltas)
    const follower = new Follower(access, layouts, context, { id: self.id, confirmMs, wantsPatches: deltas, isOnDemand: !scoping && updates === 'lazy' })
    if (!scoping) for (const { id } of catalog.collections) follower.cover(id, null)
    const publisher = new Publisher(follower, layouts, context)
    const status: NodeData['status'] = () => statusOf(follower, publisher, { queries: 0, features: 0 }, clientPush.counts)
    // Without scoping, a lazy edge fetches all changes when it must, so its cells need not be marked one by one.
    return { access, follower, updates: scoping ? updates : 'eager', feed: follower, publisher, parent, status }
  }
  const access = new OriginAccess(source, layouts, context, confirmMs)
  const { tail, publisher } = access
  const { handlers, counts: handouts } = new Sharers(parentHandlers(access, new Digests(layouts, clock), layouts, clock), layouts, context)
  // One may still come for an earlier life as an edge.
  links.onNotice('Handout', () => {})
  for (const type of PARENT_REQUESTS) links.onRequest(type, (request, _, signal) => handlers[type](request as never, signal))
  // A log that cannot be read yet is tried again, and has been reported.
  await tail.catchUp({ sinceMs: clock.now(), position: UNTRACKED }).catch(() => {})
  const follower = new Follower(access, layouts, context, { id: self.id, confirmMs, wantsPatches: false })
  return { access, follower, updates, feed: tail, publisher, status: () => statusOf(tail, publisher, { ...access.counts }, handouts) }

  function statusOf (
    { position, confirmedMs, tracked }: Feed, { counts }: Publisher, backend: NodeStatus['backend'], direct: Partial<NodeStatus['clientPush']>
  ): ReturnType<NodeData['status']> {
    const ageMs = confirmedMs === -Infinity ? null : Math.round(clock.now() - confirmedMs)
    const clientPush = { isOn: pushStrategy === 'client', sent: 0, received: 0, ignored: 0, handedOut: 0, backstops: 0, ...direct }
    return { backend, clientPush, changes: { position, ageMs, tracked: [...tracked], ...counts } }
  }
}
