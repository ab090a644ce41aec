// Adds up the statuses of workers. A number is taken for a counter unless a table here says otherwise.
import type { PeerStatus } from '../http/ops/status.js'

/** Figures that describe the present, and so end with their worker. A path stands for all that is under it. */
const GAUGES = new Set([
  ...['bytes', 'capacityBytes', 'cells', 'features', 'copiedCells'].map(name => `cache.${name}`),
  ...['position', 'ageMs', 'followers', 'scopeTiles', 'queuedBytes'].map(name => `changes.${name}`),
  ...['splitIndicator', 'links', 'learnedOwners'].map(name => `overlay.${name}`),
  ...['subscribers', 'rules', 'queued', 'queuedBytes', 'backlogBytes', 'longestQueue'].map(name => `pushes.${name}`),
  ...['waitingRequests', 'activeRequests', 'unsentBytes', 'heldBodyBytes'].map(name => `http.${name}`),
  ...['startedMs', 'residentBytes', 'heapBytes', 'externalBytes', 'handles'].map(name => `process.${name}`),
  ...['connections', 'unsentBytes'].map(name => `gateway.${name}`),
  'eventLoopDelay',
  'zones',
  'neighbors'
])

type Combine = (a: never, b: never) => unknown

const first: Combine = a => a

/** Where the total is not a sum. Of ages and delays, it is the worst worker's. */
const COMBINATIONS: Record<string, Combine | undefined> = {
  zones: (a: unknown[], b: unknown[]) => [...a, ...b],
  neighbors: (a: string[], b: string[]) => [...new Set([...a, ...b])],
  'changes.position': Math.min,
  'changes.ageMs': (a: number | null, b: number | null) => (a === null || b === null ? (a ?? b) : Math.max(a, b)),
  'pushes.longestQueue': Math.max,
  'pushes.limits': first,
  'http.limits': first,
  'http.durations.boundsMs': first,
  'http.durations.counts': (a: number[], b: number[]) => a.map((count, i) => count + b[i]),
  'gateway.limits': first,
  'process.startedMs': Math.min,
  'eventLoopDelay.p50Ms': Math.max,
  'eventLoopDelay.p99Ms': Math.max,
  'eventLoopDelay.maxMs': Math.max
}

type Members = Record<string, unknown>

/** Whatever is no number, such as the peer's id, comes from the first status that has it. */
export function sumOf<Status extends Partial<PeerStatus>>(
  status: Status,
  ...others: Array<Partial<PeerStatus>>
): Status {
  return others.reduce<unknown>((total, other) => add(total, other, ''), status) as Status
}

/** What remains of a worker that has ended. Its counters stay in the totals, which therefore never fall. */
export function countersOf(status: PeerStatus): Partial<PeerStatus> {
  const strip = (members: Members, path: string): Members =>
    Object.fromEntries(
      Object.entries(members)
        .filter(([name]) => !GAUGES.has(pathTo(path, name)))
        .map(([name, value]) => [name, hasMembers(value) ? strip(value, pathTo(path, name)) : value])
    )
  return strip({ ...status }, '')
}

function add(a: unknown, b: unknown, path: string): unknown {
  if (a === undefined || b === undefined) return a === undefined ? b : a
  const combine = COMBINATIONS[path]
  if (combine !== undefined) return combine(a as never, b as never)
  if (typeof a === 'number' && typeof b === 'number') return a + b
  if (!hasMembers(a) || !hasMembers(b)) return a
  return Object.fromEntries(Object.keys({ ...a, ...b }).map(name => [name, add(a[name], b[name], pathTo(path, name))]))
}

function hasMembers(value: unknown): value is Members {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

function pathTo(path: string, name: string): string {
  return path === '' ? name : `${path}.${name}`
}
