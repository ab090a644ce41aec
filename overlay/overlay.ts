import type { Catalog } from '../model/feature/collection.js'
import type { Layouts } from '../model/grid/cells.js'
import type { PartAnswer, PartQuery } from '../model/query/part.js'
import { catalogToWire } from '../wire/messages/catalog.js'
import { CellCopies } from './balance/cell-copies.js'
import { HotCells } from './balance/hot-cells.js'
import { LoadMap } from './balance/load.js'
import { Reassignment } from './balance/reassignment.js'
import type { OverlayContext, LocalCache } from './context.js'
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
  /** Part-queries answered here, for any entry peer: the paper's load. */
  parts: number
  splitIndicator: number
  links: number
  learnedOwners: number
  /** Messages sent to keep the overlay whole: everything but queries, fetches and copies. */
  upkeepMessages: number
  /** Times this peer gave up its zone to split a busier one. */
  moves: number
  takeovers: number
}

/** One peer's place in the CAN. This file only wires the parts together and gives them their beat. */
export class Overlay {
  readonly territory: Territory
  readonly neighbors: Neighbors
  private readonly load: LoadMap
  private readonly router: Router
  private readonly acquaintances: PassiveView
  private readonly repair: Takeover
  private readonly transfers: Transfers
  private readonly joins: Joins
  private readonly reassignment: Reassignment
  private readonly gather: ScatterGather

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
    const acquaintances = (this.acquaintances = new PassiveView(
      context,
      { links, territory, neighbors, router, origins },
      seeds
    ))
    const copies = new CellCopies(links, cache, layouts, context.clock)
    const transfers = (this.transfers = new Transfers(context, {
      links,
      territory,
      neighbors,
      acquaintances,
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
      acquaintances
    }))
    const hotCells = new HotCells(context, { router, copies, layouts })
    this.repair = new Takeover(context, { links, territory, neighbors, router, acquaintances })
    this.reassignment = new Reassignment(context, { links, territory, neighbors, load, transfers, joins })
    this.gather = new ScatterGather(context, { links, territory, router, load, transfers, hotCells, cache, layouts })
    links.onRequest('GetCatalog', () => ({
      type: 'CatalogReply',
      catalog: catalogToWire(catalog),
      contact: context.self,
      origins: origins.toAnnounce()
    }))
  }

  get counts(): OverlayCounts {
    return {
      parts: this.gather.answered,
      splitIndicator: this.load.indicator,
      links: this.layers.links.size,
      learnedOwners: this.router.learnedOwners,
      upkeepMessages: this.layers.links.upkeepMessages,
      moves: this.reassignment.moves,
      takeovers: this.repair.takeovers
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
    return this.gather.queryCells(query, signal)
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
    this.repair.beat()
    this.acquaintances.beat()
    this.reassignment.beat()
    if (!this.reassignment.isMoving) this.joins.beat()
  }
}
