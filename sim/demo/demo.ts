import { randomUUID } from 'node:crypto'
import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as delay } from 'node:timers/promises'
import { openSource } from '../../backend/open-source.js'
import type { Collection } from '../../model/feature/collection.js'
import { featureJson } from '../../model/feature/feature.js'
import { DEFAULT_HTTP } from '../../peer/defaults.js'
import type { Peer, PeerStatus } from '../../peer/index.js'
import { launchPeer } from '../../peer/peer.js'
import { silentLog } from '../../runtime/log.js'
import { ratio } from '../engine/metrics.js'
import { percent, printable } from '../report/figures.js'
import { chooseCollection } from '../workload/data/dataset.js'
import { generateTown } from '../workload/data/town.js'
import { demoControls } from './controls.js'
import { Edges } from './edges.js'
import { Fleet, VEHICLE_TYPE } from './fleet.js'
import { Visitors } from './visitors.js'

const QUERIES_PER_SECOND = 40
/** A row is printed each second for this long. Later rows are rare, so that the URLs stay on the screen. */
const WARM_UP_SECONDS = 12
const LATER_ROW_SECONDS = 60
const BAR_WIDTH = 24

export interface DemoOptions {
  source?: string
  peers: number
  http?: string
  /** Without it the demo serves until the signal aborts. */
  durationMs?: number
}

/**
 * Starts an origin and its edges, sends them traffic, and leaves nothing behind. Returns whether every request was
 * answered.
 */
export async function runDemo(options: DemoOptions, signal: AbortSignal): Promise<boolean> {
  const dataDir = await mkdtemp(join(tmpdir(), 'disco-demo-'))
  const edges = new Edges(signal)
  const stopDriving = new AbortController()
  let origin: Peer | undefined
  let driving: Promise<void> | undefined
  try {
    console.log(
      `${options.source === undefined ? 'Generating a town' : 'Reading the source'} and starting the peers ...`
    )
    // Only the generated town has vehicles and a write token. Without a token, the user's source is opened read-only.
    const { source, fleet } =
      options.source === undefined ? await writeTown(dataDir) : { source: options.source, fleet: undefined }
    const writeToken = fleet && randomUUID()
    const http = options.http ?? (await defaultAddress())
    origin = await launchPeer({ source, dataDir, http, writeToken, signal }, demoControls(edges, fleet && VEHICLE_TYPE))
    const collection = await largestCollection(source, dataDir)
    edges.seeds = origin.addresses
    for (let count = 1; count < options.peers; count++) await edges.add()
    console.log(`\n${printable(collection.id)}: ${collection.featureCount.toLocaleString('en')} features`)
    for (const peer of [origin, ...edges.running])
      console.log(`  ${peer === origin ? 'origin' : 'edge  '}  ${peer.url}`)
    driving = fleet?.drive(origin.url, collection.id, writeToken!, stopDriving.signal)
    const isAnswered = await showTraffic(
      origin,
      edges,
      new Visitors(collection),
      options.durationMs ?? Infinity,
      signal
    )
    if (fleet === undefined || fleet.failed === 0) return isAnswered
    console.error(`${fleet.failed} writes failed. The last: ${fleet.lastFailure}`)
    return false
  } catch (error) {
    if (signal.aborted) return true
    throw error
  } finally {
    stopDriving.abort()
    await driving
    // The origin goes last, since the edges reach the data through it.
    await edges.close()
    await origin?.close()
    await rm(dataDir, { recursive: true, force: true })
  }
}

async function writeTown(folder: string): Promise<{ source: string; fleet: Fleet }> {
  const source = join(folder, 'town.geojson')
  const town = generateTown()
  const fleet = new Fleet(town)
  await writeFile(
    source,
    `{"type":"FeatureCollection","features":[\n${[...town, ...fleet.features].map(featureJson).join(',\n')}\n]}\n`
  )
  return { source, fleet }
}

/**
 * Opens the source itself, because the HTTP API does not give a collection's sample of positions. A file is not
 * imported again.
 */
async function largestCollection(location: string, dataDir: string): Promise<Collection> {
  const source = await openSource(location, { log: silentLog, dataDir })
  await source.close()
  return chooseCollection(source.catalog.collections)
}

function defaultAddress(): Promise<string> {
  const { host, port } = DEFAULT_HTTP
  return new Promise(resolve => {
    const server = createServer()
    server.once('error', () => {
      resolve(`${host}:0`)
    })
    server.listen(port, host, () =>
      server.close(() => {
        resolve(`${host}:${port}`)
      })
    )
  })
}

async function showTraffic(
  origin: Peer,
  edges: Edges,
  visitors: Visitors,
  durationMs: number,
  signal: AbortSignal
): Promise<boolean> {
  const urls = (): string[] => [origin, ...edges.running].map(({ url }) => url)
  const statuses = (): PeerStatus[] => [...[origin, ...edges.running].map(peer => peer.status()), ...edges.lastStatuses]
  const invitation = `Open the live map:\n  ${origin.url}/console\n`
  const example = `  curl -i '${visitors.itemsUrl(origin.url, 3)}'`
  console.log(`\n${invitation}\nOr ask any peer, for instance:\n${example}\n`)
  console.log(`Sending ${QUERIES_PER_SECOND} queries a second, no two with the same box:\n`)
  console.log('   time  queries  back-end queries      hits')
  const open = new Set<Promise<void>>()
  const startMs = performance.now()
  let before = tally(statuses())
  for (let count = 1; !signal.aborted && (count * 1000) / QUERIES_PER_SECOND <= durationMs; count++) {
    const visit = visitors.visit(urls).finally(() => open.delete(visit))
    open.add(visit)
    const seconds = count / QUERIES_PER_SECOND
    await delay(Math.max(0, Math.min(1000, startMs + 1000 * seconds - performance.now())))
    if (seconds % (seconds <= WARM_UP_SECONDS ? 1 : LATER_ROW_SECONDS) !== 0) continue
    const now = tally(statuses())
    console.log(
      row(
        seconds,
        now.map((total, index) => total - before[index])
      )
    )
    before = now
    if (seconds === WARM_UP_SECONDS) {
      console.log(
        `\nThe peers keep serving. Stop them with Ctrl-C. Meanwhile, try:\n${example}\n  curl ${origin.url}/status`
      )
      console.log(`  disco peer --join ${origin.addresses[0]} --http ${DEFAULT_HTTP.host}:0\n\n${invitation}`)
    }
  }
  await Promise.all(open)
  const [queries, backendQueries, hits] = tally(statuses())
  console.log(
    `\n${queries} queries took ${backendQueries} back-end queries; ${percent(ratio(hits, queries))} were answered ` +
      'wholly from the caches.'
  )
  if (visitors.failed > 0) console.error(`${visitors.failed} requests failed. The last: ${visitors.lastFailure}`)
  return visitors.failed === 0
}

/**
 * Queries, back-end queries and hits so far, over all peers. Hits are counted by query: counted by feature, a console
 * that loads its map would swamp the demo's own traffic.
 */
function tally(statuses: PeerStatus[]): number[] {
  return statuses
    .map(({ queries, backend }) => [queries.total, backend.queries, queries.hits])
    .reduce((sums, counts) => sums.map((sum, index) => sum + counts[index]))
}

function row(seconds: number, [queries, backendQueries, hits]: number[]): string {
  const hitRate = ratio(hits, queries)
  const cells = [
    `${seconds} s`.padStart(7),
    String(queries).padStart(7),
    String(backendQueries).padStart(16),
    percent(hitRate).padStart(8)
  ]
  return `${cells.join('  ')}  ${'█'.repeat(Math.round(hitRate * BAR_WIDTH)).padEnd(BAR_WIDTH, '·')}`
}
