// Gzip streams that are spliced from the bits that packs keep, checked by zlib.
import { gunzipSync, gzipSync } from 'node:zlib'
import test from 'ava'
import { columnBytes } from '../../../../dist/model/feature/column.js'
import { Runs } from '../../../../dist/model/feature/pack.js'
import { packFeatures } from '../../../../dist/model/feature/record.js'
import { chooseProperties } from '../../../../dist/peer/http/formats/chosen-properties.js'
import { WholeFeatures } from '../../../../dist/peer/http/formats/feature-list.js'
import { GEOJSON } from '../../../../dist/peer/http/formats/geojson.js'
import { hashFeatures } from '../../../../dist/peer/http/server/entity-tag.js'
import { Compressor } from '../../../../dist/peer/http/server/gzip/compressor.js'
import { deflatePacks, deflatedOf } from '../../../../dist/peer/http/server/gzip/deflated-pack.js'
import * as code from '../../../../dist/peer/http/server/gzip/huffman-code.js'
import { spliceGzip } from '../../../../dist/peer/http/server/gzip/splice.js'
import { inTurns } from '../../../../dist/peer/http/server/steps.js'
import { atOnce } from '../../../../dist/runtime/steps.js'
import { silentLog } from '../../../../dist/runtime/log.js'
import { seededRandom } from '../../../../dist/runtime/random.js'

function maker(seed) {
  const random = seededRandom(seed)
  const below = count => Math.floor(random() * count)
  const pick = values => values[below(values.length)]
  const position = () => [(61_000_000 + below(9999)) / 1e7, (507_000_000 + below(9999)) / 1e7]
  const line = length => ({ type: 'LineString', coordinates: Array.from({ length }, position) })
  const noise = length => String.fromCharCode(...Array.from({ length }, () => below(pick([128, 0xd000]))))
  const street = (_, id) => ({ id, geometry: line(2 + below(12)), properties: { kind: pick(['a', 'b']), n: below(9) } })
  const odd = (_, id) => ({
    id: pick([id, id, `]"properties"${id}`, 'i'.repeat(300) + id]),
    geometry: pick([null, { type: 'Point', coordinates: position() }, line(0), line(9), line(below(30) ? 40 : 4000)]),
    properties: pick([{}, { n: id, kind: noise(below(20)) }, { kind: 'z'.repeat(below(20) ? 600 : 40_000), n: [id] }])
  })
  return { random, below, pick, line, noise, street, odd }
}

function deflated(features) {
  const records = packFeatures(features)
  records[0].pack.owner = { columnsGrew() {} }
  atOnce(deflatePacks([records[0].pack]))
  return records
}

function pageOf(records, names) {
  const runs = new Runs().addRecords(records)
  const list = names === undefined ? new WholeFeatures(runs) : atOnce(chooseProperties(runs, new Set(names)))
  const reply = GEOJSON.page(list, { links: [], isStale: false, missing: [] })
  const body = Buffer.alloc(reply.byteLength)
  atOnce(reply.write(body))
  return { body, reply, splice: () => spliceGzip(body, list, reply.features.offset) }
}

function checkSpliced(t, records, names) {
  const { body, splice } = pageOf(records, names)
  const stream = Buffer.concat(atOnce(splice()))
  t.true(gunzipSync(stream).equals(body))
  return stream.length / gzipSync(body, { level: 1 }).length
}

test('every code fits the bits that the writer allows it', t => {
  t.true(code.LITERAL_CODES.every(each => (each & 31) > 0 && (each & 31) <= code.MAX_CODE_BITS))
  t.true([...code.LENGTH_CODES, ...code.DISTANCE_CODES].every(each => (each & 31) <= 24))
})

test('any features of any packs, in any order and with any properties, come out as they went in', t => {
  let keptPacks = 0
  for (let seed = 0; seed < 25; seed++) {
    const { random, below, pick, street, odd } = maker(seed)
    const packs = [deflated, deflated, deflated, packFeatures].map(pack =>
      pack(Array.from({ length: 1 + below(60) }, pick([street, odd, odd])))
    )
    keptPacks += packs.filter(([{ pack }]) => deflatedOf(pack) !== undefined).length
    for (const share of [0, 0.1, 0.5, 0.9, 1]) {
      const records = packs.flat().filter(() => random() < share)
      records.push(...records.splice(below(records.length), below(20)).reverse())
      for (const names of [undefined, pick([[], ['n'], ['kind', 'n']])]) checkSpliced(t, records, names)
    }
  }
  t.true(keptPacks > 60)
})

test('runs and single features come out about as small as at level 1', t => {
  const records = deflated(Array.from({ length: 600 }, maker(1).street))
  for (const gap of [2, 10, Infinity])
    t.true(
      checkSpliced(
        t,
        records.filter((_, i) => i % gap > 0)
      ) < 1.1
    )
})

test('bits are not kept for text that zlib compresses much better, yet the worst text can be spliced in', t => {
  const { noise, street } = maker(2)
  const records = deflated(
    Array.from({ length: 200 }, (_, id) => ({ ...street(_, id), properties: { a: noise(2000) } }))
  )
  t.is(deflatedOf(records[0].pack), undefined)
  t.true(columnBytes(records[0].pack) < 300)
  checkSpliced(t, records)
})

const { line, street } = maker(3)
const large = deflated([
  { id: 'huge', geometry: line(150_000), properties: { n: 1 } },
  ...Array.from({ length: 9999 }, street)
])

test('all work on a large page is done in steps, even within one feature', t => {
  const runs = new Runs().addRecords(large.slice(0, 1))
  const target = Buffer.alloc(runs.byteLength)
  const fresh = { ...large[0].pack, columns: undefined }
  for (const steps of [
    chooseProperties(new Runs().addRecords([{ pack: fresh, slot: 0 }]), new Set()),
    atOnce(chooseProperties(runs, new Set())).copyTo(target, 0),
    new WholeFeatures(runs).copyTo(target, 0),
    hashFeatures(new Runs().addRecords(large)),
    deflatePacks([fresh]),
    pageOf(large.slice(0, 1)).splice()
  ])
    t.true([...steps].length >= 3)
})

test('streams that take turns do not disturb each other', t => {
  const streams = [undefined, ['n']].map(names => pageOf(large, names)).map(page => ({ ...page, steps: page.splice() }))
  while (streams.some(({ chunks }) => chunks === undefined))
    for (const stream of streams) stream.chunks ??= stream.steps.next().value
  for (const { chunks, body } of streams) t.true(gunzipSync(Buffer.concat(chunks)).equals(body))
})

test('work ends at the deadline, and when the client leaves', async t => {
  const { body } = pageOf(large)
  const compressor = new Compressor(silentLog)
  t.true(gunzipSync(Buffer.concat(await compressor.gzip(body, {}))).equals(body))
  function* endless() {
    for (;;) yield
  }
  for (const work of [limits => compressor.gzip(body, { limits }), limits => inTurns(endless(), limits)]) {
    t.is((await t.throwsAsync(async () => work({ deadlineMs: 0 }))).kind, 'late')
    const controller = new AbortController()
    const working = work({ signal: controller.signal })
    controller.abort(new Error('gone'))
    await t.throwsAsync(working, { message: 'gone' })
  }
})
