import type { Catalog } from '../model/feature/collection.js'
import type { Layouts } from '../model/grid/cells.js'
import type { PartAnswer, PartQuery } from '../model/query/part.js'
import { catalogToWire, statisticsTag } from '../wire/messages/catalog.js'
import { CellCopies } from './balance/cell-copies.js'
import { HotCells } from './balance/hot-cells.js'
import { LoadMap } from './balance/load.js'
import { Reassignment } from './balance/reassignment.js'
import type { LocalCache, OverlayContext } from './context.js'
import { atSomeSeed } from './membership/bootstrap.js'
import { Joins } from './membership/joins.js'
import { Neighbors } from './membership/neighbors.js'
import type { Origins } from './membership/origins.js'
import { PassiveView } from './membership/passive-view.js'
import { Router } from './routing/router.js'
import { ScatterGather } from './routing/scatter-gather.js'
import type { Links } from './transport/links.js'
import type { Contact } from './transport/network.js'
import { Takeover } from './zones/takeover.js'
import { Territory } from './zones/territory.js'
import { Transfers } from './zones/transfers.js'

export interface OverlayLayers {
  links: Links
  origins: Origins
  catalog: Catalog
  layouts: Layouts
  cache: LocalCache
}

export interface OverlayCounts {
  /** Part-queries answered here, for any entry peer. This is the measure of a peer's load. */
  parts: number
  splitIndicator: number
  links: number
  learnedOwners: number
  /** Messages sent to maintain the overlay: everything but queries, fetches and copies. */
  upkeepMessages: number
  /** Times this peer gave up its zone to split a busier one. */
  moves: number
  takeovers: number
}

/**
 * One peer's share of the overlay: a content-addressable network (CAN) that divides the map into rectangular zones.
 * This class connects the components and calls their `beat` once per heartbeat interval. Timeouts are counted in those
 * beats.
 *
 * - zones/takeover.ts: taking over the zone of a failed peer.
 * - zones/, otherwise: what a zone is, and how zones are split, handed over and settled when claims overlap.
 * - membership/: joining, heartbeats and failure detection, and merging after a partition.
 * - routing/: finding the owner of a cell, and sending a query to the owners of its cells.
 * - balance/: measuring load, moving peers to it, and copying hot cells.
 * - transport/: authenticated links between peers, over libp2p.
 */
export class Overlay {
  readonly territory: Territory
  readonly neighbors: Neighbors
  private readonly load: LoadMap
  private readonly router: Router
  private readonly passiveView: PassiveView
  private readonly takeover: Takeover
  private readonly transfers: Transfers
  private readonly joins: Joins
  private readonly reassignment: Reassignment
  private readonly scatterGather: ScatterGather

  constructor(
    private readonly context: OverlayContext,
    private readonly layers: OverlayLayers,
    private readonly seeds: readonly Contact[]
  ) {
    const { links, origins, catalog, layouts, cache } = layers
    const load = (this.load = new LoadMap(context, catalog.collections, cache))
    const territory = (this.territory = new Territory(context, load))
    const neighbors = (this.neighbors = new Neighbors(context, links, territory, origins))
    const router = (this.router = new Router(context, links, territory, neighbors))
    const passiveView = (this.passiveView = new PassiveView(
      context,
      { links, territory, neighbors, router, origins },
      seeds
    ))
    const copies = new CellCopies(links, cache, layouts, context.clock)
    const transfers = (this.transfers = new Transfers(context, {
      links,
      territory,
      neighbors,
      passiveView,
      load,
      copies,
      cache,
      layouts
    }))
    const joins = (this.joins = new Joins(context, {
      links,
      territory,
      neighbors,
      router,
      load,
      transfers,
      passiveView
    }))
    const hotCells = new HotCells(context, { router, copies, layouts })
    this.takeover = new Takeover(context, { links, territory, neighbors, router, passiveView })
    this.reassignment = new Reassignment(context, { links, territory, neighbors, load, transfers, joins })
    this.scatterGather = new ScatterGather(context, {
      links,
      territory,
      router,
      load,
      transfers,
      hotCells,
      cache,
      layouts
    })
    links.onRequest('GetCatalog', ({ knownTag }) => ({
      type: 'CatalogReply',
      catalog: knownTag === statisticsTag(catalog) ? '' : catalogToWire(catalog),
      contact: context.self,
      origins: origins.toAnnounce()
    }))
  }

  get counts(): OverlayCounts {
    return {
      parts: this.scatterGather.answered,
      splitIndicator: this.load.indicator,
      links: this.layers.links.size,
      learnedOwners: this.router.learnedOwners,
      upkeepMessages: this.layers.links.maintenanceMessages,
      moves: this.reassignment.moves,
      takeovers: this.takeover.takeovers
    }
  }

  /** Resolves once this peer has a zone and its warm cells. */
  async start(): Promise<void> {
    if (this.seeds.length === 0) this.joins.found()
    else await atSomeSeed(this.context, this.seeds, seed => this.joins.joinThrough(seed))
    this.context.clock.after(this.context.random() * this.context.settings.heartbeatMs, () => this.beat())
    await this.transfers.warming
  }

  queryCells(query: PartQuery, signal?: AbortSignal): Promise<PartAnswer> {
    return this.scatterGather.queryCells(query, signal)
  }

  leave(): Promise<void> {
    return this.reassignment.leave()
  }

  private beat(): void {
    this.context.clock.after(this.context.settings.heartbeatMs, () => this.beat())
    this.layers.links.beat()
    this.load.beat()
    this.neighbors.beat()
    if (this.transfers.isLeaving) return
    this.takeover.beat()
    this.passiveView.beat()
    this.reassignment.beat()
    if (!this.reassignment.isMoving) this.joins.beat()
  }
}
