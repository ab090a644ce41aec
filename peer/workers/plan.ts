// How the settings of one command are shared out among its workers.
import { readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { kindOfSource } from '../../backend/open-source.js'
import { DEFAULT_MAX_CONCURRENT_QUERIES } from '../../backend/query-gate.js'
import { DiscoError } from '../../runtime/errors.js'
import { DEFAULT_CACHE_BYTES, MAX_WORKERS } from '../defaults.js'
import { checkOptions } from '../options.js'
import type { PlainOptions } from './protocol.js'

/** As many as a peer of the overlay remembers. */
const MAX_ORIGINS = 8
/** With fewer, one slow query would hold up most of an origin's misses. */
const QUERIES_PER_ORIGIN = 4
const TCP_PORT = /(?<=\/tcp\/)\d+/

/** One for each core that this process may use. */
export function automaticWorkers(): number {
  return Math.min(MAX_WORKERS, availableParallelism(), Math.ceil(coreQuota()))
}

/** A container's or systemd unit's limit, which `availableParallelism` ignores on Node 20. */
function coreQuota(): number {
  try {
    const group = /^0::(.*)$/m.exec(readFileSync('/proc/self/cgroup', 'utf8'))?.[1] ?? ''
    const [quota, period] = readFileSync(`/sys/fs/cgroup${group}/cpu.max`, 'utf8').split(' ').map(Number)
    return quota / period || Infinity
  } catch {
    return Infinity
  }
}

/** The options of each worker. The origins come first. */
export function planWorkers(options: PlainOptions, count: number): PlainOptions[] {
  const { listen = [], announce = [], cacheBytes = DEFAULT_CACHE_BYTES, backend } = checkOptions(options)
  if (listen.some(address => address.startsWith('/memory/')))
    throw new DiscoError('invalid', 'Workers are separate processes, and cannot listen on a /memory/ address.')
  if (count > 1 && announce.length > 0 && !listen.some(hasFixedPort))
    throw new DiscoError('invalid', 'With --workers, --announce needs a --listen address with a fixed port.')
  checkPortRanges('--listen', listen, count)
  checkPortRanges('--announce', announce, count)
  const queries = backend?.maxConcurrentQueries ?? DEFAULT_MAX_CONCURRENT_QUERIES
  const origins = Math.min(count, MAX_ORIGINS, originsFor(options.source, queries))
  return Array.from({ length: count }, (_, index) => {
    const own = {
      ...options,
      cacheBytes: Math.floor(cacheBytes / count),
      listen: listen.map(address => shifted(address, index)),
      announce: announce.map(address => shifted(address, index))
    }
    if (index >= origins) return asEdge(own)
    const share = Math.floor(queries / origins) + Number(index < queries % origins)
    return { ...own, backend: { ...backend, maxConcurrentQueries: Math.max(1, share) } }
  })
}

/**
 * Reading a file's store takes processor time and no connection, so every worker does it. A server's limit is shared
 * by few origins, as each has connections of its own for the change log, but by two if possible, so that one may die.
 */
function originsFor(source: string | undefined, queries: number): number {
  if (source === undefined) return 0
  if (kindOfSource(source) === 'file') return Infinity
  return Math.min(queries, Math.max(2, Math.floor(queries / QUERIES_PER_ORIGIN)))
}

export function asEdge(options: PlainOptions): PlainOptions {
  return { ...options, source: undefined, collections: undefined }
}

/** An announced address may work only from outside, so workers reach each other where they listen. */
export function localAddressesOf(plans: readonly PlainOptions[]): Record<string, string> {
  return Object.fromEntries(
    plans.flatMap(({ listen = [], announce = [] }) => {
      const local = listen
        .find(hasFixedPort)
        ?.replace('/ip4/0.0.0.0/', '/ip4/127.0.0.1/')
        .replace('/ip6/::/', '/ip6/::1/')
      return local === undefined ? [] : announce.map(address => [address, local])
    })
  )
}

function portOf(address: string): number {
  return Number(TCP_PORT.exec(address)?.[0] ?? 0)
}

function hasFixedPort(address: string): boolean {
  return portOf(address) !== 0
}

function shifted(address: string, by: number): string {
  return hasFixedPort(address) ? address.replace(TCP_PORT, String(portOf(address) + by)) : address
}

function checkPortRanges(flag: string, addresses: readonly string[], count: number): void {
  const fixed = addresses.filter(hasFixedPort)
  const hostOf = (address: string): string => address.split('/tcp/')[0]
  for (const address of fixed) {
    const [first, last] = [portOf(address), portOf(address) + count - 1]
    const clash = fixed.find(
      other => hostOf(other) === hostOf(address) && portOf(other) > first && portOf(other) <= last
    )
    if (last <= 65535 && clash === undefined) continue
    throw new DiscoError(
      'invalid',
      `With ${count} workers, ${flag} ${address} stands for the ports ${first} to ${last}, ` +
        (clash === undefined ? 'and the highest port is 65535.' : `which clash with ${clash}.`)
    )
  }
}
