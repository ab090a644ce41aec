// How long an import takes and how much memory it needs. Each figure is printed beside its target.
// Usage: node bench/import.js [aachen] [csv] [--small]
// With no part named, both run. --small takes 50,000 points in place of a million. Memory is read from Linux's /proc.
import { execFileSync } from 'node:child_process'
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { gunzipSync } from 'node:zlib'
import { openSource } from '../dist/backend/open-source.js'
import { intersectsBox } from '../dist/model/filter/expression.js'
import { silentLog } from '../dist/runtime/log.js'
import { seededRandom } from '../dist/runtime/random.js'
import { temporaryFolder } from '../test/support/processes.js'

const {
  values: { small, measure },
  positionals
} = parseArgs({ options: { small: { type: 'boolean' }, measure: { type: 'string' } }, allowPositionals: true })

const sharedData = path => fileURLToPath(new URL(`../../shared/data/${path}`, import.meta.url))

const BOX = [6.08, 50.773, 6.087, 50.778]
const isInBox = (lon, lat) => lon >= BOX[0] && lat >= BOX[1] && lon <= BOX[2] && lat <= BOX[3]

function peakMegabytesOf(pid) {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0) / 1024
}

/** Imports the file, then opens it again. Runs in a process of its own, so that the memory is that of one import. */
async function measureImport(path) {
  const options = { log: silentLog, dataDir: temporaryFolder() }
  let importerMegabytes = 0
  const onProgress = () => {
    const [importer] = readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8').split(' ')
    if (importer !== '') importerMegabytes = Math.max(importerMegabytes, peakMegabytesOf(importer))
  }
  const startedMs = performance.now()
  await (await openSource(path, { ...options, onProgress })).close()
  const importedMs = performance.now()
  const source = await openSource(path, options)
  const restartMs = performance.now() - importedMs
  const [{ id, featureCount }] = source.catalog.collections
  const { records } = await source.query({ collection: id, filter: intersectsBox(BOX), limit: 10_000 })
  await source.close()
  const found = records.map(({ id, envelope }) => ({ id, envelope }))
  return {
    seconds: (importedMs - startedMs) / 1000,
    restartMs,
    importerMegabytes,
    peerMegabytes: peakMegabytesOf('self'),
    featureCount,
    found
  }
}

function measured(path) {
  return JSON.parse(
    execFileSync(process.execPath, [fileURLToPath(import.meta.url), '--measure', path], {
      stdio: ['ignore', 'pipe', 'inherit']
    })
  )
}

const round = value => Number(value.toFixed(1))
const atMost = (value, limit) => ({ measured: round(value), target: `at most ${round(limit)}`, met: value <= limit })

function report(title, run, wrongAnswers, rows) {
  console.log(`${title}: ${run.featureCount} features`)
  console.table({
    'wrong answers': atMost(wrongAnswers, 0),
    ...rows,
    'second start, ms': { measured: round(run.restartMs) }
  })
  if (wrongAnswers > 0) process.exitCode = 1
}

/** Checked against the points of a table that was made from the same extract by other means. */
function aachen() {
  const run = measured(sharedData('osm/aachen.osm.pbf'))
  const table = gunzipSync(readFileSync(sharedData('osm/aachen.csv.gz'))).toString()
  const expected = [...table.matchAll(/,POINT\((\S+) (\S+)\)/g)]
    .map(match => match.slice(1).map(Number))
    .filter(at => isInBox(...at))
  const found = new Set(run.found.map(({ envelope }) => envelope.join()))
  if (expected.length === 0) throw new Error('the table has no point in the box')
  report('aachen.osm.pbf', run, expected.filter(at => !found.has([at, at].join())).length, {
    'import, seconds': atMost(run.seconds, 15),
    'peak memory of peer and importer, MB': { measured: round(run.peerMegabytes + run.importerMegabytes) }
  })
}

function measuredPoints(count) {
  const path = join(temporaryFolder(), 'points.csv')
  const random = seededRandom(1)
  const expected = []
  writeFileSync(path, 'id,name,type,height,lon,lat\n')
  for (let first = 1; first <= count; first += 1000) {
    appendFileSync(
      path,
      Array.from({ length: 1000 }, (_, i) => {
        const [id, lon, lat] = [first + i, (6 + random() * 0.2).toFixed(7), (50.7 + random() * 0.2).toFixed(7)]
        if (isInBox(Number(lon), Number(lat))) expected.push(id)
        return `${id},Place ${id},amenity/kind${id % 40},${(random() * 50).toFixed(1)},${lon},${lat}\n`
      }).join('')
    )
  }
  const run = measured(path)
  return {
    ...run,
    isWrong:
      run.featureCount !== count ||
      run.found
        .map(({ id }) => id)
        .sort((a, b) => a - b)
        .join() !== expected.join()
  }
}

function csv() {
  const count = small ? 50_000 : 1_000_000
  const [tenth, run] = [measuredPoints(count / 10), measuredPoints(count)]
  report('a CSV of points', run, Number(tenth.isWrong) + Number(run.isWrong), {
    'import, seconds': atMost(run.seconds, 60),
    'peak memory of peer and importer, MB': atMost(run.peerMegabytes + run.importerMegabytes, 400),
    'the peer alone, MB, against a tenth of the data plus 10%': atMost(run.peerMegabytes, 1.1 * tenth.peerMegabytes)
  })
}

if (measure === undefined) {
  const parts = { aachen, csv }
  for (const name of positionals.length > 0 ? positionals : Object.keys(parts)) {
    if (!Object.hasOwn(parts, name))
      throw new Error(`there is no part ${name}; the parts are ${Object.keys(parts).join(' and ')}`)
    parts[name]()
  }
} else {
  console.log(JSON.stringify(await measureImport(measure)))
}
