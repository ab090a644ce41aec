// Six real peers under load, two of which are killed.
// test/peer/processes.test.js checks the failover, and bench/failover.js times it.
import { seededRandom } from '../../dist/runtime/random.js'
import { zoneFaults } from '../../dist/sim/checkers/zones.js'
import { ask, geojsonFile, idsOf, latticeFeatures } from './http.js'
import { eventually, startPeerProcess } from './processes.js'

const ROWS = 100
const features = latticeFeatures(50 * ROWS)

/** Resolves once each peer has one zone, the zones tile the world, and the neighbour tables agree with them. */
export async function wholeZones(peers) {
  let faults
  try {
    await eventually(
      'whole zones',
      async () => (faults = zoneFaults(await Promise.all(peers.map(peer => peer.status())))).length === 0
    )
  } catch (error) {
    throw new Error(`${error.message}: ${faults?.join('; ')}`, { cause: error })
  }
}

/** Two origins, then four edges. Their caches are too small for the data, so that misses never cease. */
export async function startSixPeers() {
  const cache = ['--cache', '128KB']
  const origin = ['--source', geojsonFile('town', features), ...cache]
  const first = await startPeerProcess(origin)
  const others = await Promise.all(
    [origin, cache, cache, cache, cache].map(args => startPeerProcess([...args, '--join', first.address]))
  )
  await wholeZones([first, ...others])
  return [first, ...others]
}

/** One client a peer, each asking for seeded boxes without pause and comparing the answers with a scan. */
export class Load {
  /** Queries that failed or were answered wrongly. */
  faults = []
  slowestMs = 0
  #isStopped = false

  constructor(peers, seed) {
    this.counts = peers.map(() => 0)
    this.clients = peers.map(async ({ url }, i) => {
      for (const random = seededRandom(100 * seed + i); !this.#isStopped; this.counts[i]++)
        await this.#query(url, random)
    })
  }

  /** Resolves once every client has had `count` more answers. */
  more(count) {
    const goals = this.counts.map(done => done + count)
    return eventually(`${count} more answers at each peer`, () => this.counts.every((done, i) => done >= goals[i]))
  }

  async stop() {
    this.#isStopped = true
    await Promise.all(this.clients)
  }

  async #query(url, random) {
    const [column, row] = [50, ROWS].map(count => Math.floor(random() * count))
    const [west, south, east, north] = [5995 + column, 49_995 + row, 6005 + column, 50_005 + row].map(
      value => value / 1000
    )
    const path = `/collections/town/items?limit=1000&bbox=${[west, south, east, north]}`
    const startedMs = performance.now()
    const { status, json, body } = await ask(url, path).catch(error => ({ body: error.message }))
    this.slowestMs = Math.max(this.slowestMs, performance.now() - startedMs)
    const expected = features.filter(
      ({
        geometry: {
          coordinates: [x, y]
        }
      }) => x >= west && x <= east && y >= south && y <= north
    )
    if (status !== 200) this.faults.push(`${url}${path} failed: ${body}`)
    else if (String(idsOf(json).sort((a, b) => a - b)) !== String(idsOf({ features: expected })))
      this.faults.push(`${url}${path} is wrong`)
  }
}

/** The hardest pair to lose: the origin through which all joined, and an edge that is its neighbour. */
export async function chooseVictims([first, ...others]) {
  const { neighbors } = await first.status()
  const edges = others.slice(1)
  const victims = [first, edges.find(({ address }) => neighbors.includes(address.split('/').at(-1))) ?? edges[0]]
  return { victims, survivors: others.filter(peer => !victims.includes(peer)) }
}
