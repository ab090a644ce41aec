import { setMaxListeners } from 'node:events'
import type { Layouts } from '../../model/grid/cells.js'
import type { OverlayContext, LocalCache } from '../../overlay/context.js'
import { contactFromWire } from '../../overlay/membership/peer-record.js'
import type { Links } from '../../overlay/transport/links.js'
import type { Contact } from '../../overlay/transport/network.js'
import { DiscoError } from '../../runtime/errors.js'
import type { Durations } from '../../runtime/histogram.js'
import { malformed } from '../../wire/codec/decode.js'
import type { MessageOf } from '../../wire/rpc/protocol.js'
import { COUNTS, type ClusterSnapshot, type Counts, type Member } from './cluster-snapshot.js'
import type { NodeStatus } from './peer-node.js'

/** docs/guides/console.md states them. */
const CENSUS_LIMITS = { peers: 256, cells: 32_768, cellsPerPeer: 4096, durationMs: 3000 }
const REUSE_MS = 1000
const PARALLEL_REQUESTS = 16
const MAX_ZONES = 512

export interface CrawlerLayers {
  links: Links
  layouts: Layouts
  cache: Pick<LocalCache, 'getDesc'>
  neighbors: () => Contact[]
  status: () => NodeStatus
  latencies: () => Durations
}

/**
 * Gathers every member's zones, figures and cached cells by a walk over the neighbour tables. It sends nothing unless
 * asked.
 */
export class ClusterCrawler {
  private readonly latest = new Map<string, { census: Promise<ClusterSnapshot>; untilMs: number }>()
  private knownPeers = CENSUS_LIMITS.peers / 8

  constructor(
    private readonly context: OverlayContext,
    private readonly layers: CrawlerLayers
  ) {
    layers.links.onRequest('GetReport', request => this.report(request))
  }

  /**
   * However many consoles ask, a collection has one walk at a time, and one a second. With `''` no cells are gathered.
   */
  take(collection: string): Promise<ClusterSnapshot> {
    if (collection !== '') this.layers.layouts.of(collection)
    const { clock } = this.context
    const latest = this.latest.get(collection)
    if (latest !== undefined && clock.now() < latest.untilMs) return latest.census
    const untilMs = clock.now() + REUSE_MS
    const next = {
      census: this.walk(collection).finally(() => {
        next.untilMs = untilMs
      }),
      untilMs: Infinity
    }
    this.latest.set(collection, next)
    return next.census
  }

  private async walk(collection: string): Promise<ClusterSnapshot> {
    const { self, clock, limits } = this.context
    const request = {
      type: 'GetReport',
      collection,
      maxCells: Math.floor(CENSUS_LIMITS.cells / this.knownPeers)
    } as const
    const census: ClusterSnapshot = {
      takenMs: clock.now(),
      latencyBoundsMs: this.layers.latencies().boundsMs,
      members: [],
      silent: [],
      isComplete: true
    }
    const seen = new Set([self.id])
    const waiting: Contact[] = []
    let spareCells = CENSUS_LIMITS.cells
    const note = (id: string, report: MessageOf<'Report'>): void => {
      const neighbors = report.neighbors.map(contactFromWire)
      const member = memberOf(id, report, census.latencyBoundsMs.length + 1, spareCells)
      spareCells -= member.cells.length
      census.members.push(member)
      for (const contact of neighbors) {
        if (seen.has(contact.id)) continue
        census.isComplete &&= seen.size < CENSUS_LIMITS.peers
        if (!census.isComplete) return
        seen.add(contact.id)
        waiting.push(contact)
      }
    }
    note(self.id, this.report(request))

    const open = new Map<string, Promise<unknown>>()
    const controller = new AbortController()
    // Each request listens to it, and Node takes more than ten listeners for a leak.
    setMaxListeners(PARALLEL_REQUESTS, controller.signal)
    let cancelTimeout = (): void => {}
    const timeout = new Promise<void>(resolve => {
      cancelTimeout = clock.after(CENSUS_LIMITS.durationMs, () => {
        controller.abort()
        resolve()
      })
    })
    const ask = async (contact: Contact): Promise<void> => {
      // Waiting for a dead peer each second would freeze the map just when its zone changes hands.
      if (this.layers.links.isSuspect(contact.id)) throw new DiscoError('unavailable', 'The peer has fallen silent.')
      const report = await this.layers.links.request(contact, request, { signal: controller.signal })
      if (!controller.signal.aborted) note(contact.id, report)
    }
    while (waiting.length + open.size > 0 && !controller.signal.aborted) {
      for (const contact of waiting.splice(0, PARALLEL_REQUESTS - open.size)) {
        open.set(
          contact.id,
          ask(contact)
            .catch(() => {})
            .finally(() => open.delete(contact.id))
        )
      }
      await Promise.race([timeout, ...open.values()])
    }
    cancelTimeout()
    for (const { id } of [...census.members, ...waiting]) seen.delete(id)
    census.silent = [...seen]
    if (waiting.length > 0) census.isComplete = false
    if (!census.isComplete) limits.reached('console.census')
    this.knownPeers = census.members.length
    return census
  }

  private report({ collection, maxCells }: MessageOf<'GetReport'>): MessageOf<'Report'> {
    const { cache, neighbors, status, latencies } = this.layers
    const {
      role,
      zones,
      queries,
      backend,
      overlay,
      pushes,
      changes,
      cache: { bytes }
    } = status()
    const counts: Counts = {
      ...queries,
      queries: queries.total,
      backendQueries: backend.queries,
      parts: overlay.parts,
      pushesOnTime: pushes.onTime,
      pushesMissed: pushes.late + pushes.dropped
    }
    const cells =
      collection === ''
        ? []
        : (cache
            .getDesc(() => true)
            .find(held => held.collection === collection)
            ?.groups.flatMap(group => group.cells) ?? [])
    return {
      type: 'Report',
      isOrigin: role === 'origin',
      zones: zones.flat(),
      neighbors: neighbors(),
      counts: COUNTS.map(name => counts[name]),
      latencies: latencies().counts,
      changeAgeMs: changes.tracked.length === 0 ? -1 : (changes.ageMs ?? -1),
      cacheBytes: bytes,
      cellCount: cells.length,
      cells: cells.slice(0, Math.min(maxCells, CENSUS_LIMITS.cellsPerPeer))
    }
  }
}

function memberOf(id: string, report: MessageOf<'Report'>, buckets: number, maxCells: number): Member {
  const { zones, counts, latencies, changeAgeMs, cacheBytes, cellCount } = report
  const cells = report.cells.slice(0, maxCells)
  const isShaped = zones.length % 4 === 0 && zones.length <= 4 * MAX_ZONES && latencies.length === buckets
  if (
    !isShaped ||
    ![zones, counts, latencies, cells, [changeAgeMs, cacheBytes]].every(numbers => numbers.every(Number.isFinite))
  ) {
    throw malformed('a report is out of range')
  }
  return {
    id,
    role: report.isOrigin ? 'origin' : 'edge',
    zones: Array.from({ length: zones.length / 4 }, (_, i) => [
      zones[4 * i],
      zones[4 * i + 1],
      zones[4 * i + 2],
      zones[4 * i + 3]
    ]),
    counts: Object.fromEntries(COUNTS.map((name, place) => [name, counts[place] ?? 0])) as Counts,
    latencies,
    changeAgeMs: changeAgeMs < 0 ? null : changeAgeMs,
    cacheBytes,
    cellCount,
    cells
  }
}
