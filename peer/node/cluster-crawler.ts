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

/** The limits of one crawl. They are documented in docs/guides/console.md. */
const CRAWL_LIMITS = { peers: 256, cells: 32_768, cellsPerPeer: 4096, durationMs: 3000 }
const REUSE_MS = 1000
const PARALLEL_REQUESTS = 16
const MAX_ZONES = 512

export interface CrawlerParts {
  links: Links
  layouts: Layouts
  cache: Pick<LocalCache, 'getDesc'>
  neighbors: () => Contact[]
  status: () => NodeStatus
  latencies: () => Durations
}

/**
 * Collects every member's zones, counters and cached cells for the console, by crawling the neighbour tables. It sends
 * nothing until a snapshot is asked for.
 */
export class ClusterCrawler {
  private readonly latest = new Map<string, { snapshot: Promise<ClusterSnapshot>; untilMs: number }>()
  private knownPeers = CRAWL_LIMITS.peers / 8

  constructor(
    private readonly context: OverlayContext,
    private readonly parts: CrawlerParts
  ) {
    parts.links.onRequest('GetReport', request => this.report(request))
  }

  /**
   * Callers share crawls: each collection has at most one at a time, and one a second. With `''` as the collection, no
   * cells are collected.
   */
  getSnapshot(collection: string): Promise<ClusterSnapshot> {
    if (collection !== '') this.parts.layouts.of(collection)
    const { clock } = this.context
    const latest = this.latest.get(collection)
    if (latest !== undefined && clock.now() < latest.untilMs) return latest.snapshot
    const untilMs = clock.now() + REUSE_MS
    const next = {
      snapshot: this.crawl(collection).finally(() => {
        next.untilMs = untilMs
      }),
      untilMs: Infinity
    }
    this.latest.set(collection, next)
    return next.snapshot
  }

  private async crawl(collection: string): Promise<ClusterSnapshot> {
    const { self, clock, limits } = this.context
    const request = {
      type: 'GetReport',
      collection,
      maxCells: Math.floor(CRAWL_LIMITS.cells / this.knownPeers)
    } as const
    const snapshot: ClusterSnapshot = {
      takenMs: clock.now(),
      latencyBoundsMs: this.parts.latencies().boundsMs,
      members: [],
      silent: [],
      isComplete: true
    }
    const seen = new Set([self.id])
    const waiting: Contact[] = []
    let spareCells = CRAWL_LIMITS.cells
    const addReport = (id: string, report: MessageOf<'Report'>): void => {
      const neighbors = report.neighbors.map(contactFromWire)
      const member = memberOf(id, report, snapshot.latencyBoundsMs.length + 1, spareCells)
      spareCells -= member.cells.length
      snapshot.members.push(member)
      for (const contact of neighbors) {
        if (seen.has(contact.id)) continue
        snapshot.isComplete &&= seen.size < CRAWL_LIMITS.peers
        if (!snapshot.isComplete) return
        seen.add(contact.id)
        waiting.push(contact)
      }
    }
    addReport(self.id, this.report(request))

    const inFlight = new Map<string, Promise<unknown>>()
    const controller = new AbortController()
    // Each request listens to the signal, and Node warns of a leak past ten listeners.
    setMaxListeners(PARALLEL_REQUESTS, controller.signal)
    let cancelTimeout = (): void => {}
    const timeout = new Promise<void>(resolve => {
      cancelTimeout = clock.after(CRAWL_LIMITS.durationMs, () => {
        controller.abort()
        resolve()
      })
    })
    const ask = async (contact: Contact): Promise<void> => {
      // Waiting for a dead peer each second would freeze the map just when its zone changes hands.
      if (this.parts.links.isSuspect(contact.id)) throw new DiscoError('unavailable', 'The peer has fallen silent.')
      const report = await this.parts.links.request(contact, request, { signal: controller.signal })
      if (!controller.signal.aborted) addReport(contact.id, report)
    }
    while (waiting.length + inFlight.size > 0 && !controller.signal.aborted) {
      for (const contact of waiting.splice(0, PARALLEL_REQUESTS - inFlight.size)) {
        inFlight.set(
          contact.id,
          ask(contact)
            .catch(() => {})
            .finally(() => inFlight.delete(contact.id))
        )
      }
      await Promise.race([timeout, ...inFlight.values()])
    }
    cancelTimeout()
    for (const { id } of [...snapshot.members, ...waiting]) seen.delete(id)
    snapshot.silent = [...seen]
    if (waiting.length > 0) snapshot.isComplete = false
    if (!snapshot.isComplete) limits.reached('console.census')
    this.knownPeers = snapshot.members.length
    return snapshot
  }

  private report({ collection, maxCells }: MessageOf<'GetReport'>): MessageOf<'Report'> {
    const { cache, neighbors, status, latencies } = this.parts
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
      cells: cells.slice(0, Math.min(maxCells, CRAWL_LIMITS.cellsPerPeer))
    }
  }
}

function memberOf(id: string, report: MessageOf<'Report'>, buckets: number, maxCells: number): Member {
  const { zones, counts, latencies, changeAgeMs, cacheBytes, cellCount } = report
  const cells = report.cells.slice(0, maxCells)
  const isWellFormed = zones.length % 4 === 0 && zones.length <= 4 * MAX_ZONES && latencies.length === buckets
  if (
    !isWellFormed ||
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
    counts: Object.fromEntries(COUNTS.map((name, index) => [name, counts[index] ?? 0])) as Counts,
    latencies,
    changeAgeMs: changeAgeMs < 0 ? null : changeAgeMs,
    cacheBytes,
    cellCount,
    cells
  }
}
