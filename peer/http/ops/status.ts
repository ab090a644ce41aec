import type { Durations } from '../../../runtime/histogram.js'
import type { GatewayStatus } from '../../gateway/limits.js'
import type { NodeStatus, PeerNode } from '../../node/peer-node.js'
import { VERSION } from '../../version.js'
import { type Counters, HTTP_LIMITS } from '../server/limits.js'
import type { EventLoopDelay } from './event-loop-delay.js'

/** What `GET /status` gives. */
export interface PeerStatus extends NodeStatus {
  version: string
  http: Omit<Counters, 'durations' | 'limits'> & { durations: Durations; limits: Record<string, number> }
  process: ProcessStatus
  eventLoopDelay: EventLoopDelay
  gateway: GatewayStatus
  /** Only with `--workers`. The other figures are then the totals of all workers. */
  workers?: WorkerStatus[]
}

/** The members of a peer's status are there while the worker has a process that serves. */
export interface WorkerStatus extends Partial<
  Pick<
    PeerStatus,
    'peerId' | 'addresses' | 'role' | 'zones' | 'neighbors' | 'cache' | 'queries' | 'eventLoopDelay' | 'process'
  >
> {
  /** From 1. */
  worker: number
  /** `waiting` is the pause before a restart. */
  state: 'starting' | 'serving' | 'stopping' | 'waiting'
  pid: number | null
  restarts: number
  /** Why its last process ended. */
  lastExit: string | null
  /** How many its present process has been given. */
  connections: number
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

export function statusOf(
  node: PeerNode,
  { limits, ...counters }: Counters,
  gateway: GatewayStatus,
  eventLoopDelay: EventLoopDelay
): PeerStatus {
  const status = node.status()
  return {
    version: VERSION,
    ...status,
    http: { ...counters, errors: { ...counters.errors }, durations: counters.durations.durations, limits: HTTP_LIMITS },
    process: processStatus(),
    eventLoopDelay,
    gateway: { ...gateway },
    limitsReached: { ...status.limitsReached, ...limits.counts }
  }
}

export function processStatus(): ProcessStatus {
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
