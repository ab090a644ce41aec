import { readFileSync, readdirSync } from 'node:fs'
import { dirname } from 'node:path'
import { gzipSync } from 'node:zlib'
import { Sqlite } from '../../../dist/backend/embedded/sqlite.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { hasGdal, hasSharedData, sharedData, testNeeding } from '../../support/needs.js'
import { converted, fileWith, geojsonOf, imported, point, refuses, run } from './file-imports.js'

const test = testNeeding({ GDAL: hasGdal })

const square = (at, size) => [
  [at, at],
  [at + size, at],
  [at + size, at + size],
  [at, at + size],
  [at, at]
]
const line = {
  type: 'LineString',
  coordinates: [
    [0, 0],
    [1.25, -1]
  ]
}
const FEATURES = [
  point(6.0839, 50.7753),
  line,
  {
    type: 'MultiPoint',
    coordinates: [
      [1, 2],
      [3, 4]
    ]
  },
  { type: 'MultiLineString', coordinates: [line.coordinates, square(2, 1)] },
  { type: 'Polygon', coordinates: [square(0, 4), square(1, 1)] },
  { type: 'MultiPolygon', coordinates: [[square(0, 4), square(1, 1)], [square(5, 1)]] },
  { type: 'GeometryCollection', geometries: [point(1, 2), line] }
].map((geometry, n) => ({
  geometry,
  properties: {
    n,
    name: n === 3 ? null : `Café ${n} 😀`,
    height: n + 0.1,
    open: n % 2 === 0,
    day: '2024-01-31',
    seen: '2024-01-31T08:30:00.250Z',
    big: 2 ** 53 + 2
  }
}))
const source = () => fileWith('places.geojson', geojsonOf(FEATURES).replaceAll('9007199254740994', '9007199254740993'))
const contentOf = features =>
  features.map(({ geometry, properties }) => ({ geometry, properties })).sort((a, b) => a.properties.n - b.properties.n)

const files = {}
const fileOf = name => (files[name] ??= converted(source(), name))

for (const name of ['places.gpkg', 'places.fgb']) {
  test(`${name}: every kind of geometry and value that GDAL writes comes back, zipped or not`, async t => {
    // FlatGeobuf has no type for dates.
    const [day, dayKind] = name.endsWith('.fgb') ? ['2024-01-31T00:00:00Z', 'timestamp'] : ['2024-01-31', 'date']
    const expected = FEATURES.map(({ geometry, properties }) => ({
      geometry,
      properties: { ...properties, day, big: 9007199254740993n }
    }))
    for (const path of [fileOf(name), fileWith(`${name}.gz`, gzipSync(readFileSync(fileOf(name))))]) {
      const { features, collection } = await imported(path)
      t.deepEqual(contentOf(features), expected)
      t.like(collection, {
        id: 'places',
        properties: { n: 'integer', name: 'string', height: 'number', open: 'boolean', day: dayKind, seen: 'timestamp' }
      })
    }
    t.deepEqual(readdirSync(dirname(fileOf(name))), [name])
  })

  test(`${name}: null and empty geometries lose no feature, and heights are kept`, async t => {
    const rows = fileWith('rows.csv', 'n,WKT\n1,\n2,POINT EMPTY\n3,POLYGON EMPTY\n4,POINT ZM (1 2 3 4)\n')
    const path = converted(rows, name, '-lco', 'SPATIAL_INDEX=NO', '-dim', 'XYZM')
    const { features } = await imported(path)
    t.is(features.length, Number(/Feature Count: (\d+)/.exec(run('ogrinfo', '-al', '-so', path))[1]))
    t.deepEqual(
      features.flatMap(({ geometry }) => geometry?.coordinates ?? []),
      [1, 2, 3]
    )
  })

  test(`${name}: a truncated file is refused`, async t => {
    const bytes = readFileSync(fileOf(name))
    for (let part = 1; part < 12; part++)
      await refuses(t, fileWith(name, bytes.subarray(0, (bytes.length * part) / 12)), /truncated/)
  })

  test(`${name}: curves are refused with their place`, async t => {
    await refuses(
      t,
      converted(fileWith('arcs.csv', 'n,WKT\n1,"CIRCULARSTRING (0 0,1 1,2 0)"\n'), name),
      /(row|feature) 1.*curves/
    )
  })
}

test('a FlatGeobuf with a damaged byte is read or refused, and nothing worse', async t => {
  const random = seededRandom(1)
  let refused = 0
  for (let round = 0; round < 100; round++) {
    const bytes = readFileSync(fileOf('places.fgb'))
    bytes[Math.floor(random() * bytes.length)] = Math.floor(random() * 256)
    await imported(fileWith('places.fgb', bytes)).catch(error => {
      t.is(error.name, 'DiscoError', error.stack)
      refused++
    })
  }
  t.true(refused > 10)
})

test('edits that still wait in the write-ahead log of a GeoPackage are read', async t => {
  const path = converted(source(), 'open.gpkg', '-lco', 'SPATIAL_INDEX=NO')
  const editor = new Sqlite(path)
  editor.exec("PRAGMA journal_mode = WAL; UPDATE places SET name = 'edited' WHERE n = 0")
  t.is((await imported(path)).features[0].properties.name, 'edited')
  editor.close()
})

test('national reference systems are converted as GDAL converts them', async t => {
  for (const [code, lon, lat, toleranceMeters] of [
    [25832, 6.08, 50.77, 0.01],
    [3857, -70, -33, 0.01],
    [2154, 2.35, 48.85, 0.01],
    [3035, 10, 52, 0.01],
    [2263, -74, 40.7, 2],
    [2053, 28.5, -26, 0.01],
    [7855, 145, -37.8, 2],
    [27700, -0.12, 51.5, 5],
    [28992, 4.9, 52.37, 2],
    [31370, 4.35, 50.85, 2],
    [31467, 9.18, 48.78, 5],
    [2056, 7.44, 46.95, 2],
    [5514, 14.42, 50.08, 15],
    [31251, 10.5, 47.2, 5],
    [27200, 174.78, -41.29, 10],
    [26714, -98, 39, 15]
  ]) {
    const path = converted(
      fileWith('a.geojson', geojsonOf([{ geometry: point(lon, lat) }])),
      code % 2 ? 'a.gpkg' : 'a.fgb',
      '-t_srs',
      `EPSG:${code}`
    )
    const {
      features: [
        {
          geometry: {
            coordinates: [x, y]
          }
        }
      ],
      warnings
    } = await imported(path)
    const errorMeters = 111_000 * Math.hypot(x - lon, y - lat)
    t.true(errorMeters < toleranceMeters, `EPSG:${code} is off by ${errorMeters} m`)
    if (toleranceMeters !== 2) t.is(/local datum/.test(warnings.join()), toleranceMeters > 2, `EPSG:${code}`)
  }
})

testNeeding({ GDAL: hasGdal, 'the shared data': hasSharedData })(
  'each layer of a real GeoPackage is what GDAL reads',
  async t => {
    const path = sharedData('cql2/ne110m4cql2.gpkg')
    const { layers } = await imported(path)
    t.is(Object.keys(layers).length, 3)
    const plain = features =>
      JSON.parse(
        JSON.stringify(features, (_name, value) => {
          if (typeof value === 'number') return Number(value.toPrecision(11))
          return typeof value === 'string' ? value.replace(/^(\d{4}-.*:\d\d)Z$/, '$1') : value
        })
      )
    for (const [layer, features] of Object.entries(layers)) {
      const read = JSON.parse(
        run('ogr2ogr', '-f', 'GeoJSON', '-preserve_fid', '-lco', 'SIGNIFICANT_FIGURES=17', '/vsistdout/', path, layer)
      )
      t.deepEqual(
        plain(features),
        plain(read.features.map(({ id, geometry, properties }) => ({ id, geometry, properties })))
      )
    }
    t.deepEqual(Object.keys((await imported(path, { collections: { [Object.keys(layers)[1]]: {} } })).layers), [
      Object.keys(layers)[1]
    ])
    await refuses(t, path, /"roads", but the file has: "ne_110m/, { collections: { roads: {} } })
  }
)

test('a layer of nothing but broken features does not keep the later ones from being served', async t => {
  const path = converted(fileWith('arcs.csv', 'n,WKT\n1,"CIRCULARSTRING (0 0,1 1,2 0)"\n'), 'layers.gpkg')
  run('ogr2ogr', '-update', path, source())
  const { layers, warnings } = await imported(path, { skipBroken: true })
  t.deepEqual([layers.arcs.length, layers.places.length], [0, FEATURES.length])
  t.regex(warnings.join(), /left out layer "arcs", row 1/)
})
