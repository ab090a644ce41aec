// Hit rate and resident memory of a real `disco peer` on Aachen, and on ten times Aachen. Needs Linux, for /proc.
// Usage: node bench/city.js [--only-city]
import { once } from 'node:events'
import { appendFileSync, existsSync, readFileSync } from 'node:fs'
import { get } from 'node:http'
import { availableParallelism, cpus } from 'node:os'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { bboxPolygon, booleanIntersects } from '@turf/turf'
import { boxesIntersect, envelopeOf } from '../dist/model/geometry/box.js'
import { seededRandom } from '../dist/runtime/random.js'
import { UNIT_BYTES } from '../dist/runtime/sizes.js'
import { idsOf, pagesOf } from '../test/support/http.js'
import { DiscoProcess, temporaryFolder } from '../test/support/processes.js'
import { TILE_DEGREES, hotBox } from './support/hot-spot.js'

const CITY = fileURLToPath(new URL('../../shared/data/osm/aachen.osm.pbf', import.meta.url))
const QUERIES = 5000
const CHECK_EVERY = 100
const CLIENTS = 4
const TILES = 10
const { MB } = UNIT_BYTES

/** 500 m squares, Gaussian with σ 1 km round the centre of a tile that is drawn evenly. */
function* boxes(tiles) {
  const random = seededRandom(2)
  for (let i = 0; i < QUERIES; i++) {
    const tile = Math.floor(random() * tiles)
    yield { box: hotBox(random, tile), tile, isChecked: i % CHECK_EVERY === 0 }
  }
}

function memoryMB(pid, field) {
  return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0) / 1024
}

/** A file is imported by a child process of the peer. */
function residentWithChildrenMB(pid) {
  try {
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? []
    return children.reduce((sum, child) => sum + residentWithChildrenMB(child), memoryMB(pid, 'VmRSS'))
  } catch (error) {
    if (existsSync(`/proc/${pid}`) && error.code !== 'ESRCH') throw error
    return 0
  }
}

/** Imports the source, then sends the queries from cold. `afterwards` gets the peer's URL once all is measured. */
async function measure(source, tiles, afterwards) {
  const startedMs = performance.now()
  const peer = new DiscoProcess(['peer', '--source', source, '--cache', '64MB', '--http', '127.0.0.1:0'], {
    cwd: temporaryFolder()
  })
  let importPeakMB = 0
  const sampler = setInterval(() => {
    importPeakMB = Math.max(importPeakMB, residentWithChildrenMB(peer.pid))
  }, 50)
  await Promise.race([once(peer.child.stdout, 'data'), peer.ended])
  clearInterval(sampler)
  const [url] = await peer.waitFor(/http:\/\/\S+/)
  const startSeconds = (performance.now() - startedMs) / 1000
  const idleMB = memoryMB(peer.pid, 'VmRSS')
  const pending = boxes(tiles)
  const samples = []
  await Promise.all(
    Array.from({ length: CLIENTS }, async () => {
      for (const { box, tile, isChecked } of pending) {
        const [response] = await once(get(`${url}/collections/aachen/items?limit=10000&bbox=${box}`), 'response')
        if (response.statusCode !== 200) throw new Error(`${response.statusCode} for the box ${box}`)
        if (isChecked) samples.push({ box, tile, ids: idsOf(await json(response)) })
        else await once(response.resume(), 'end')
      }
    })
  )
  const servingPeakMB = memoryMB(peer.pid, 'VmHWM')
  const status = await (await fetch(`${url}/status`)).json()
  await afterwards?.(url)
  await peer.stop()
  return { startSeconds, importPeakMB, idleMB, servingPeakMB, samples, ...status }
}

/** A copy of the city, `tile` places to the east. */
function tileOf(features, tile) {
  const shift = position =>
    typeof position[0] === 'number'
      ? [Number((position[0] + tile * TILE_DEGREES).toFixed(7)), position[1]]
      : position.map(shift)
  return features.map(({ id, geometry, ...rest }) => ({
    ...rest,
    id: `${id}-${tile}`,
    geometry: { ...geometry, coordinates: shift(geometry.coordinates) }
  }))
}

/** How many of the answers differ from a scan of the features with Turf. */
function countWrong(samples, features) {
  const envelopes = features.map(({ geometry }) => envelopeOf(geometry))
  return samples.filter(({ box, ids }) => {
    const square = bboxPolygon(box)
    const expected = features.filter(
      ({ geometry }, i) => boxesIntersect(envelopes[i], box) && booleanIntersects(geometry, square)
    )
    return String(idsOf({ features: expected }).sort()) !== String(ids.sort())
  }).length
}

function print(name, value, note = '') {
  console.log(`  ${name.padEnd(34)}${value.padStart(10)}   ${note}`.trimEnd())
}

function judge(target, isMet) {
  if (!isMet) process.exitCode = 1
  return `target: ${target} (${isMet ? 'met' : 'MISSED'})`
}

function report(
  title,
  { startSeconds, importPeakMB, idleMB, servingPeakMB, samples, queries, backend, cache },
  wrong,
  city
) {
  const hitRate = queries.cachedFeatures / queries.features
  const memory = (name, field, value) =>
    print(
      name,
      `${value.toFixed(0)} MB`,
      judge('at most 300 MB', value <= 300) + (city === undefined ? '' : `; Aachen: ${city[field].toFixed(0)} MB`)
    )
  console.log(title)
  print(
    'start, with the import',
    `${startSeconds.toFixed(1)} s`,
    city === undefined ? judge('at most 15 s', startSeconds <= 15) : ''
  )
  print(
    'hit rate, by features',
    `${(100 * hitRate).toFixed(2)}%`,
    city === undefined ? judge('at least 97%', hitRate >= 0.97) : ''
  )
  print(`wrong answers, of ${samples.length} checked`, String(wrong), judge('none', wrong === 0))
  print('features a query', (queries.features / queries.total).toFixed(0))
  print('back-end queries', String(backend.queries), `with no cache: ${queries.total}`)
  print('cache', `${(cache.bytes / MB).toFixed(1)} MB`, `of 64 MB; ${cache.evictedCells} cells evicted`)
  print('resident, before the first query', `${idleMB.toFixed(0)} MB`)
  memory('resident, peak with the importer', 'importPeakMB', importPeakMB)
  memory('resident, peak while serving', 'servingPeakMB', servingPeakMB)
}

console.log(`${cpus()[0].model}, ${availableParallelism()} cores, Node ${process.versions.node}`)
console.log(`${QUERIES} queries of 500 m from ${CLIENTS} clients, all types, from cold, --cache 64MB\n`)
let features
const city = await measure(CITY, 1, async url => {
  features = (await pagesOf(url, '/collections/aachen/items?limit=10000')).flatMap(page => page.features)
})
report('Aachen', city, countWrong(city.samples, features))

if (!process.argv.includes('--only-city')) {
  const path = join(temporaryFolder(), 'aachen.ndjson')
  const tiles = [...Array(TILES).keys()]
  for (const tile of tiles)
    appendFileSync(
      path,
      tileOf(features, tile)
        .map(feature => `${JSON.stringify(feature)}\n`)
        .join('')
    )
  const tiled = await measure(path, TILES)
  const wrong = tiles.reduce(
    (sum, tile) =>
      sum +
      countWrong(
        tiled.samples.filter(sample => sample.tile === tile),
        tileOf(features, tile)
      ),
    0
  )
  report(`Aachen ${TILES} times, queried all over`, tiled, wrong, city)
}
