import test from 'ava'
import fc from 'fast-check'
import { FeatureRecord, packFeatures } from '../../../dist/model/feature/record.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { relates } from '../../../dist/model/geometry/relate.js'
import { dealToCells } from '../../../dist/model/grid/cell-content.js'
import { Layouts } from '../../../dist/model/grid/cells.js'
import { WHOLE_COLLECTION } from '../../../dist/model/grid/grid.js'
import { NO_WATERMARK } from '../../../dist/model/query/freshness.js'
import { Selection } from '../../../dist/nodecache/read/selection.js'
import { coarseBox } from '../../../dist/nodecache/store/coarse-boxes.js'
import { InnerRecords } from '../../../dist/nodecache/store/inner-records.js'
import { SharedRecords } from '../../../dist/nodecache/store/shared-records.js'
import { oracleMatches } from '../../support/filter-oracle.js'
import { collectionWith } from '../../support/filters.js'

const KINDS = { type: 'string', name: 'string', n: 'number', m: 'any', from: 'timestamp', to: 'timestamp' }
const collection = collectionWith(KINDS, { gridLevel: 0 })
const layout = new Layouts({ collections: [collection] }).of('places')
const KEYS = layout.grid.cover([0.1, 0.1, 1.9, 1.9], 16)
const TIMES = [
  '1901-12-13T20:45:52Z',
  '2024-01-01T00:00:00Z',
  '2024-01-01T00:00:00.000000001Z',
  '2024-01-01T00:00:00.000001Z',
  '2024-01-01T01:00:00.25+01:00',
  '2024-06-01T12:00:00Z',
  '9999-12-31T23:59:59.5Z'
]
const NAMES = ['Café', 'CAFE', 'Straße', 'strasse', '', 'a"b', 'x'.repeat(300)]

const one = (...values) => fc.constantFrom(...values)
const position = fc
  .tuple(fc.integer({ min: 1, max: 15 }), fc.integer({ min: 1, max: 15 }))
  .map(xy => xy.map(v => v / 8))
const timeValue = one(...TIMES, '2024-03-01T00:00:00Z', '2024-01-01', 'soon', null)
const features = fc
  .sample(
    fc.record({
      geometry: fc.oneof(
        position.map(coordinates => ({ type: 'Point', coordinates })),
        position.map(([x, y]) => ({
          type: 'LineString',
          coordinates: [
            [x, y],
            [x + 0.1, 2 - y + 0.01]
          ]
        })),
        fc.constant(null)
      ),
      properties: fc.record(
        {
          type: one('a', 'a/b', 'c', null),
          name: one(...NAMES, null),
          n: one(0, 1, 2, 2.5, -7, 2 ** 53, 2n ** 53n + 1n, null),
          m: one(1, 2.5, '1', 'Café', true, [1], { n: 1 }, null),
          from: timeValue,
          to: timeValue
        },
        { requiredKeys: [], noNullPrototype: true }
      )
    }),
    { seed: 1, numRuns: 150 }
  )
  .map((feature, id) => ({ id: id % 5 === 0 ? `f${id}` : id, ...feature }))

const words = (...parts) =>
  fc.tuple(...parts.map(part => (typeof part === 'string' ? one(part) : part))).map(all => all.join(' '))
const comparison = one('=', '<>', '<', '<=', '>', '>=')
const number = one('n', 'n', 'm', 'n + 1', 'n * m', '1', '2.5', '9007199254740993', '9007199254740992')
const text = one('name', 'm', 'type', 'CASEI(name)', 'ACCENTI(CASEI(name))', 'ACCENTI(m)', "'cafe'", "CASEI('Straße')")
const instant = one(...TIMES.map(time => `TIMESTAMP('${time}')`), "DATE('2024-01-01')")
const time = fc.oneof(one('from', 'to'), instant)
const period = fc.oneof(time, one('INTERVAL(from, to)', "INTERVAL(from, '..')", "INTERVAL('2024-01-01', '2024-06-02')"))
const attribute = fc.oneof(
  ...[number, text, time].flatMap(value => [
    words(value, comparison, value),
    words(value, 'BETWEEN', value, 'AND', value),
    words(value, 'IN (', value, ',', value, ')'),
    words(value, 'IS NULL')
  ]),
  words('from', comparison, instant),
  words(text, 'LIKE', one("'%a%e'", "'caf_'", "'%'", "'x%x'")),
  words(one('T_BEFORE', 'T_DURING', 'T_EQUALS', 'T_INTERSECTS', 'T_MEETS'), '(', period, ',', period, ')'),
  one("INSTANCEOF(type, 'a')", '(n > 1) IS NULL', 'm = TRUE')
)
const region = one(
  'S_INTERSECTS(geom, BBOX(0.3, 0.25, 1.5, 1.2))',
  'S_INTERSECTS(geom, BBOX(0, 0, 2, 2))',
  'S_INTERSECTS(geom, POLYGON((0 0, 2 0.3, 0.4 1.9, 0 0)))',
  'geom IS NULL'
)
const deeper = inner => fc.oneof(inner, words('NOT (', inner, ')'), words('(', inner, one('AND', 'OR'), inner, ')'))
const condition = deeper(deeper(attribute))
const filters = fc.oneof(condition, words(region, 'AND', condition), deeper(words('(', region, 'AND', condition, ')')))

/** Cells as a store holds them, with a few features appended. */
async function cachedCells(held, keys) {
  const shared = new SharedRecords(() => {})
  const contents = await dealToCells(packFeatures(held, 'type'), [{ types: 'all', cells: keys }], layout, IDLE)
  return keys.map(key => {
    const box = layout.grid.box(key)
    const content = contents.get(key)
    const inner = new InnerRecords(content.inner, box)
    for (const record of content.inner.slice(0, 2)) inner.replace(record.id, record)
    const crossing = shared.hold(content.crossing)
    const coarseCrossing = crossing.map(({ envelope }) => coarseBox(envelope, box))
    return { key, types: 'all', inner, crossing, coarseCrossing, content }
  })
}

function selectionOf(cql, cells, areFetched = false) {
  const selection = new Selection(parseCql2Text(cql, collection), layout, relates)
  for (const cell of cells) {
    if (areFetched) selection.addFetched(cell.content, 'all', NO_WATERMARK)
    else selection.add(cell, 'all', NO_WATERMARK)
  }
  return selection
}

const idsOf = records => records.map(({ id }) => id).sort()
const IDLE = { isDue: false }
const BUSY = { isDue: true, pause: async () => {} }

test('cached and fetched cells give what the oracle gives, for any filter', async t => {
  const cells = await cachedCells(features, KEYS)
  const whole = await cachedCells(features, [WHOLE_COLLECTION])
  for (const cql of fc.sample(filters, { seed: 2, numRuns: 500 })) {
    const filter = parseCql2Text(cql, collection)
    const expected = features.filter(feature => oracleMatches(filter, feature, collection))
    const placed = expected.filter(({ geometry }) => geometry !== null)
    for (const [selection, job, matches] of [
      [selectionOf(cql, cells), IDLE, placed],
      [selectionOf(cql, cells, true), BUSY, placed],
      [selectionOf(cql, whole), BUSY, expected]
    ]) {
      await selection.evaluate(job)
      t.is(idsOf(selection.selected().records()).join(), idsOf(matches).join(), cql)
    }
  }
})

test.serial('an ordinary hit neither pauses nor parses, and a short page makes only its own records', async t => {
  const cells = await cachedCells(features, KEYS)
  const cql = "S_INTERSECTS(geom, BBOX(0, 0, 2, 2)) AND (n > 0 OR name LIKE 'C%' OR from < to)"
  const all = features.filter(feature => oracleMatches(parseCql2Text(cql, collection), feature, collection))
  const { parse } = FeatureRecord.prototype
  FeatureRecord.prototype.parse = () => t.fail('parsed')
  t.teardown(() => (FeatureRecord.prototype.parse = parse))
  const selection = selectionOf(cql, cells)
  t.is(selection.evaluate(IDLE), undefined)
  let made = 0
  for (const { inner } of cells) inner.recordAt = slot => ++made && InnerRecords.prototype.recordAt.call(inner, slot)
  const paged = []
  for (let page = { more: true }; page.more; paged.push(...page.records.map(({ id }) => id)))
    page = selection.selected().page({ limit: 7, after: paged.at(-1) })
  const ids = all.map(({ id }) => id)
  t.deepEqual(paged, [...ids.filter(Number.isInteger), ...ids.filter(id => !Number.isInteger(id)).sort()])
  t.true(made <= ids.length)
})

test('cells are tested as they were when they were added, through pauses and deferrals', async t => {
  const long = features.map((feature, i) =>
    i % 15 === 0 ? { ...feature, properties: { name: `${'É'.repeat(20_000)}cafe` } } : feature
  )
  const cells = await cachedCells(long, KEYS)
  const cql = "S_INTERSECTS(geom, BBOX(0, 0, 2, 2)) AND CASEI(name) LIKE '%caf_'"
  const selection = selectionOf(cql, cells)
  const evaluating = selection.evaluate(BUSY)
  for (const { inner, crossing } of cells) {
    for (const { id } of inner.records()) inner.replace(id, null)
    crossing.length = 0
  }
  await evaluating
  const expected = long.filter(({ geometry, properties }) => geometry !== null && /caf.$/i.test(properties.name))
  t.deepEqual(idsOf(selection.selected().records()), idsOf(expected))
})
