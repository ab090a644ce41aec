import type { Durations } from '../../../runtime/histogram.js'
import type { GatewayStatus } from '../../gateway/limits.js'
import type { NodeStatus, PeerNode } from '../../node/peer-node.js'
import { VERSION } from '../../version.js'
import { type Counters, HTTP_LIMITS } from '../server/limits.js'

/** What `GET /status` gives. */
export interface PeerStatus extends NodeStatus {
  version: string
  http: Omit<Counters, 'durations' | 'limits'> & { durations: Durations; limits: Record<string, number> }
  process: ProcessStatus
  gateway: GatewayStatus
}

/** Figures for the whole process, which the peer may share with other peers or with a host application. */
export interface ProcessStatus {
  startedMs: number
  cpuMs: number
  residentBytes: number
  heapBytes: number
  externalBytes: number
  /** Sockets, timers and requests that keep the event loop alive. */
  handles: number
}

export function statusOf(node: PeerNode, { limits, ...counters }: Counters, gateway: GatewayStatus): PeerStatus {
  const status = node.status()
  return {
    version: VERSION,
    ...status,
    http: { ...counters, errors: { ...counters.errors }, durations: counters.durations.durations, limits: HTTP_LIMITS },
    process: processStatus(),
    gateway: { ...gateway },
    limitsReached: { ...status.limitsReached, ...limits.counts }
  }
}

function processStatus(): ProcessStatus {
  const { rss, heapUsed, external } = process.memoryUsage()
  const { user, system } = process.cpuUsage()
  return {
    startedMs: Math.round(performance.timeOrigin),
    cpuMs: Math.round((user + system) / 1000),
    residentBytes: rss,
    heapBytes: heapUsed,
    externalBytes: external,
    handles: process.getActiveResourcesInfo().length
  }
}
