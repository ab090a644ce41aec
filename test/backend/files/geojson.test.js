import { readFileSync } from 'node:fs'
import { basename } from 'node:path'
import { gzipSync } from 'node:zlib'
import ava from 'ava'
import fc from 'fast-check'
import { DocumentSplitter } from '../../../dist/backend/files/json-pieces.js'
import { hasSharedData, sharedData, testNeeding } from '../../support/needs.js'
import { fileWith, geojsonOf, imported, point, refuses } from './file-imports.js'

const test = ava.serial
const json = content => fileWith('places.geojson', content)

const FEATURES = [
  { id: 1, geometry: point(6, 50, 170), properties: { name: 'Café "]}', features: [{ a: 1 }] } },
  { id: 2, geometry: null, properties: {} },
  {
    id: 3,
    geometry: {
      type: 'Polygon',
      coordinates: [
        [
          [0, 0],
          [0, 1],
          [1, 1],
          [0, 0]
        ]
      ]
    },
    properties: { n: null }
  },
  { id: 'empty', geometry: { type: 'MultiPolygon', coordinates: [] }, properties: {} }
]
const LINES = FEATURES.map(feature => JSON.stringify({ type: 'Feature', ...feature }))
const INDENTED = JSON.stringify(JSON.parse(geojsonOf(FEATURES)), null, 2)

for (const [form, content] of Object.entries({
  'a collection': geojsonOf(FEATURES),
  'an indented collection with a byte-order mark and CRLF': `\ufeff${INDENTED.replaceAll('\n', '\r\n')}`,
  'UTF-16': Buffer.from(`\ufeff${geojsonOf(FEATURES)}`, 'utf16le'),
  'an array': `[${LINES}]`,
  lines: `${LINES.join('\r\n\r\n')}\n`,
  'record separators': LINES.map(line => `\x1e${line}\n`).join(''),
  'collections end to end': geojsonOf(FEATURES.slice(0, 2)) + geojsonOf(FEATURES.slice(2)),
  gzip: gzipSync(LINES.join('\n'))
})) {
  test(`the right features come from ${form}`, async t =>
    t.deepEqual((await imported(json(content))).features, FEATURES))
}

test('missing and repeated ids lose no feature, and an id from the file wins', async t => {
  const ids = [undefined, 1, 'a', 'a', 7, '7', null]
  const { features, warnings } = await imported(
    json(geojsonOf(ids.map((id, n) => ({ id, geometry: null, properties: { n } }))))
  )
  t.deepEqual(
    features.toSorted((a, b) => a.properties.n - b.properties.n).map(({ id }) => id),
    ['feature~1', 1, 'a', 'a~4', 7, '7~6', 'feature~7']
  )
  t.regex(warnings.join(), /2 features repeat an earlier id, first "a"/)
})

test('integers past 2^53 stay exact, and NaN becomes null', async t => {
  const {
    features: [feature],
    warnings
  } = await imported(
    json(
      '{"type":"Feature","id":9007199254740993,"geometry":null,' +
        '"properties":{"a":-9007199254740995,"b":NaN,"c":-Infinity,"d":"\\" NaN"}}'
    )
  )
  t.is(String(feature.id), '9007199254740993')
  t.deepEqual(feature.properties, { a: -9007199254740995n, b: null, c: null, d: '" NaN' })
  t.deepEqual(warnings, ['NaN and Infinity are not JSON, and are served as null'])
})

test('a crs member counts even after the features, and the setting wins over it', async t => {
  const path = name =>
    json(geojsonOf([{ geometry: point(111319.49079327357, 0) }], { crs: { type: 'name', properties: { name } } }))
  t.deepEqual((await imported(path('urn:ogc:def:crs:EPSG::3857'))).features[0].geometry, point(1, 0))
  t.deepEqual((await imported(path('EPSG:25832'), { crs: 'EPSG:3857' })).features[0].geometry, point(1, 0))
  await refuses(t, path('EPSG:999999'), /"EPSG:999999" is unknown/)
})

test('a refusal names the place and the cause', async t => {
  const open = {
    type: 'Feature',
    geometry: {
      type: 'Polygon',
      coordinates: [
        [
          [0, 0],
          [0, 1],
          [1, 1],
          [1, 0]
        ]
      ]
    }
  }
  await refuses(
    t,
    json(`{"type":"FeatureCollection","features":[\n${LINES[0]},\n${JSON.stringify(open)}]}`),
    /feature 2 \(line 3\).*not closed/
  )
  await refuses(t, json(`${LINES[0]}\n${LINES[1]}\n{"type":\n`), /line 3: it is not valid JSON/)
  await refuses(t, json('{"type":"Topology","objects":{}}'), /TopoJSON/)
  const whole = geojsonOf(FEATURES)
  for (let end = 1; end < whole.length; end += 23) await refuses(t, json(whole.slice(0, end)), /truncated/)
})

test('a document is cut into the same items wherever its chunks end', t => {
  fc.assert(
    fc.property(
      fc.array(fc.jsonValue({ maxDepth: 3 })),
      fc.integer({ min: 1, max: 40 }),
      fc.nat(2),
      (features, size, indent) => {
        const text = JSON.stringify({ before: [[1]], features, after: { features: [2] } }, null, indent)
        const splitter = new DocumentSplitter()
        const pieces = []
        for (let at = 0; at < text.length; at += size) pieces.push(...splitter.push(text.slice(at, at + size)))
        t.deepEqual(
          [...pieces, ...splitter.end()].map(piece => JSON.parse(piece.text)),
          [...JSON.parse(text).features, { before: [[1]], features: [], after: { features: [2] } }]
        )
      }
    ),
    { seed: 1, numRuns: 300 }
  )
})

/** Invalid only in a member that is not served, or in a way that leaves no doubt of the meaning. */
const TOLERATED = /bbox|no_properties|properties.(is|as).array|different-first-size|featurecollection_changed_semantics/
/** Well formed, but with positions that are not on the globe. */
const OFF_THE_GLOBE = /issue82|outside_lat_lon/

testNeeding({ 'the shared data': hasSharedData })(
  'the files of three GeoJSON test suites are read whole or refused',
  async t => {
    for (const { file, reading } of JSON.parse(readFileSync(sharedData('geojson/expected.json')))) {
      const path = sharedData(`geojson/${file}`)
      if (OFF_THE_GLOBE.test(file)) {
        await refuses(t, path, /feature 1.*not a longitude and latitude/)
      } else if (reading === 'invalid' && !TOLERATED.test(basename(file))) {
        await t.throwsAsync(imported(path), { name: 'DiscoError' }, file)
      } else {
        const document = JSON.parse(readFileSync(path))
        const given = (document.features ?? [document]).map(item => (item.type === 'Feature' ? item.geometry : item))
        const served = (await imported(path)).features.map(({ geometry }) => geometry)
        const shapes = geometries =>
          geometries.map(geometry => JSON.stringify(geometry, ['type', 'coordinates', 'geometries'])).sort()
        if (file.includes('crs_defined'))
          t.true(served.every(({ coordinates }) => coordinates.flat(3).every(degrees => Math.abs(degrees) < 90)))
        else t.deepEqual(shapes(served), shapes(given), file)
      }
    }
  }
)
