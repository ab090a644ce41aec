import { setMaxListeners } from 'node:events'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { Point } from '../../model/geometry/box.js'
import { type Layouts, MAX_QUERY_CELLS, groupCells } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import { type PartAnswer, type PartQuery, joinParts, missingPart } from '../../model/query/part.js'
import { sleep } from '../../runtime/clock.js'
import { withinTime } from '../../runtime/deadline.js'
import { DiscoError, lateError, messageOf } from '../../runtime/errors.js'
import { TimeSlices } from '../../runtime/time-slices.js'
import {
  requirementFromWire,
  requirementToWire,
  watermarkFromWire,
  watermarkToWire
} from '../../wire/messages/freshness.js'
import { planFromWire, planToWire } from '../../wire/messages/plans.js'
import { descriptionFromWire, descriptionToWire, queryFromWire, queryToWire } from '../../wire/messages/queries.js'
import { idsFromWire, idsToWire, recordsFromWire, recordsToWire } from '../../wire/messages/records.js'
import { LinkError } from '../../wire/rpc/channel.js'
import type { MessageOf } from '../../wire/rpc/protocol.js'
import type { HotCells } from '../balance/hot-cells.js'
import type { LoadMap } from '../balance/load.js'
import type { LocalCache, OverlayContext } from '../context.js'
import { type PeerRecord, peerRecordFromWire, peerRecordToWire } from '../membership/peer-record.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import type { Territory } from '../zones/territory.js'
import type { Transfers } from '../zones/transfers.js'
import { spotAt } from '../zones/zone.js'
import type { Router } from './router.js'

/** The fraction of the time until a deadline that is reserved for the reply to travel back. */
const RETURN_SHARE = 0.2

type Cells = Array<[CellKey, TypeSet]>

interface Components {
  links: Links
  territory: Territory
  router: Router
  load: LoadMap
  transfers: Transfers
  hotCells: HotCells
  cache: LocalCache
  layouts: Layouts
}

/** The state of one query as it passes through this peer. */
interface Route {
  /** The peers it has passed, the entry peer first. */
  via: readonly string[]
  signal?: AbortSignal
  /** Records to send back, from which the entry peer learns who owns what. */
  owners: PeerRecord[]
  isAllOurs: boolean
}

/**
 * Splits a query among the owners of its cells and merges their answers. The entry peer and every peer on the way do
 * the same: answer the cells that they own or have cached, and send each next hop its cells in one message. Cells that
 * cannot be forwarded are answered here, through the back end, so a wrong zone map never makes an answer wrong.
 */
export class ScatterGather {
  /** Part-queries answered here. */
  answered = 0
  private readonly slices: TimeSlices

  constructor(
    private readonly context: OverlayContext,
    private readonly components: Components
  ) {
    this.slices = new TimeSlices(context.clock)
    components.links.onRequest('Part', (part, _, signal) => this.serve(part, signal))
  }

  queryCells(query: PartQuery, signal?: AbortSignal): Promise<PartAnswer> {
    return this.scatter(query, { via: [], signal, owners: [], isAllOurs: true })
  }

  private async serve(
    { query, cells, via, need, explain, needsCells }: MessageOf<'Part'>,
    signal: AbortSignal
  ): Promise<() => MessageOf<'PartReply'>> {
    const arrivedMs = this.context.clock.now()
    while (this.slices.isOver) await this.slices.pause()
    const route: Route = { via, signal, owners: [], isAllOurs: true }
    const description = descriptionFromWire(cells, this.components.layouts, MAX_QUERY_CELLS)
    const answer = await this.scatter(
      {
        ...queryFromWire(query, arrivedMs),
        ...description,
        requirement: requirementFromWire(need, arrivedMs),
        explain,
        needsCells
      },
      route
    )
    // An entry peer that sent us only our own cells, and directly, does not need our record.
    if (via.length > 1 || !route.isAllOurs) route.owners.push(this.components.territory.record())
    const owners = this.context.settings.learnOwners ? route.owners.map(peerRecordToWire) : []
    const watermark = watermarkToWire(answer.watermark, arrivedMs)
    return () => ({
      type: 'PartReply',
      ...answer,
      records: recordsToWire(answer.records),
      crossing: idsToWire(answer.crossing),
      stamp: watermark,
      owners,
      plans: answer.plans.map(planToWire)
    })
  }

  private async scatter(query: PartQuery, route: Route): Promise<PartAnswer> {
    const { territory, router, cache, layouts, load } = this.components
    const { grid } = layouts.of(query.collection)
    const local: Cells = []
    const owned: Point[] = []
    const remote = new Map<string, { to: Contact; cells: Cells }>()
    for (const { types, cells } of query.groups) {
      for (const cell of cells) {
        const center = grid.center(cell)
        const spot = spotAt(center)
        const isOurs = territory.owns(spot)
        if (isOurs) owned.push(center)
        else route.isAllOurs = false
        const to =
          isOurs || cache.canAnswer(query.collection, cell, types, query.requirement)
            ? undefined
            : router.nextHop(spot, route.via)?.contact
        if (to === undefined) local.push([cell, types])
        else if (remote.has(to.id)) remote.get(to.id)!.cells.push([cell, types])
        else remote.set(to.id, { to, cells: [[cell, types]] })
      }
    }
    for (const center of owned) load.add(center, 1 / owned.length)
    if (remote.size === 0) return this.answer(query, route.signal)
    // Each next hop listens for the query's end, and Node takes more than ten listeners for a leak.
    if (route.signal !== undefined) setMaxListeners(0, route.signal)
    const answers = [...remote.values()].map(({ to, cells }) => this.forward(to, query, cells, route))
    if (local.length > 0)
      answers.push(this.answer({ ...query, groups: groupCells(local), isWhole: false }, route.signal))
    return joinParts(await Promise.all(answers), query)
  }

  private async answer(query: PartQuery, signal?: AbortSignal): Promise<PartAnswer> {
    const { cache, transfers } = this.components
    this.answered++
    // Wait briefly for cells that the zone's last owner is still handing over, to avoid fetching them again.
    if (
      transfers.warming !== undefined &&
      query.groups.some(({ types, cells }) => cells.some(cell => !cache.holds(query.collection, cell, types)))
    ) {
      const { clock, settings } = this.context
      await Promise.race([
        transfers.warming,
        sleep(clock, Math.min(settings.heartbeatMs, ((query.deadlineMs ?? Infinity) - clock.now()) / 2))
      ])
    }
    const answer = await cache.queryCells(query, signal)
    for (const plan of answer.plans) plan.peer = this.context.self.id
    return answer
  }

  private async forward(to: Contact, whole: PartQuery, cells: Cells, route: Route): Promise<PartAnswer> {
    const { links, router, layouts, hotCells } = this.components
    const { via, signal } = route
    const query = { ...whole, groups: groupCells(cells), isWhole: false }
    const { clock, self } = this.context
    const sentMs = clock.now()
    const leftMs = (query.deadlineMs ?? Infinity) - sentMs
    try {
      const reply = await withinTime(
        links.request(
          to,
          {
            type: 'Part',
            // The owner gives up a little early, so that what it has can still get here in time.
            query: queryToWire(query, sentMs + (leftMs === Infinity ? 0 : leftMs * RETURN_SHARE)),
            cells: descriptionToWire(query, layouts),
            need: requirementToWire(query.requirement, sentMs),
            via: [...via, self.id],
            explain: query.explain === true,
            needsCells: query.needsCells === true
          },
          { signal }
        ),
        clock,
        leftMs,
        lateError
      )
      const answer = {
        ...reply,
        records: recordsFromWire(reply.records),
        crossing: idsFromWire(reply.crossing),
        hops: reply.hops.map(n => n + 1),
        watermark: watermarkFromWire(reply.stamp, sentMs),
        plans: reply.plans.map(planFromWire)
      }
      for (const owner of reply.owners.map(peerRecordFromWire)) {
        router.learn(owner)
        route.owners.push(owner)
      }
      if (via.length === 0 && this.context.settings.hotCopies && !answer.isStale && answer.cells > 0)
        hotCells.noteAnswered(query.collection, cells, answer.coarserCells)
      return answer
    } catch (error) {
      signal?.throwIfAborted()
      if (error instanceof DiscoError && error.kind === 'late') {
        if (query.allowPartial === true) return missingPart(cells.map(([cell]) => cell))
        throw error
      }
      if (error instanceof LinkError) router.forget(to.id)
      // A failure that the owner reported gets one more try, at the entry peer, not one at every hop back.
      else if (via.length > 0 || (error instanceof DiscoError && error.kind === 'too-large')) throw error
      this.context.log.debug({ peer: to.id, reason: messageOf(error) }, "answering another peer's cells here")
      // A link that breaks or sheds fails many parts at once.
      while (this.slices.isOver) await this.slices.pause()
      return this.answer(query, route.signal)
    }
  }
}
