// GDAL and OWSLib, reading through an edge.
import { execFile, spawnSync } from 'node:child_process'
import { promisify } from 'node:util'
import ava from 'ava'
import { startPeer } from '../../../../dist/peer/index.js'
import { geojsonFile, latticeFeatures } from '../../../support/http.js'
import { hasGdal, testNeeding } from '../../../support/needs.js'
import { temporaryFolder } from '../../../support/processes.js'

const PYTHON = '/usr/bin/python3'
const gdalTest = testNeeding({ GDAL: hasGdal })
const owslibTest = testNeeding({ OWSLib: spawnSync(PYTHON, ['-c', 'import owslib']).status === 0 })
const features = latticeFeatures(250)
let origin, edge

async function run(command, ...args) {
  const { stdout, stderr } = await promisify(execFile)(command, args, {
    env: { ...process.env, no_proxy: '127.0.0.1' }
  })
  if (stderr !== '') throw new Error(`${command} complained: ${stderr}`)
  return stdout
}

async function convert(...args) {
  const output = await run(
    'ogr2ogr',
    '-f',
    'GeoJSON',
    '/vsistdout/',
    '-oo',
    'PAGE_SIZE=40',
    `OAPIF:${edge.url}`,
    'town',
    ...args
  )
  return JSON.parse(output).features.map(contentOf).sort()
}

function contentOf({ geometry, properties: { name, type, levels } }) {
  return JSON.stringify([name, type, levels, geometry.coordinates])
}

function expected(accepts) {
  return features
    .filter(({ properties, geometry }) => accepts(properties, geometry.coordinates))
    .map(contentOf)
    .sort()
}

ava.before(async () => {
  origin = await startPeer({ source: geojsonFile('town', features), http: '127.0.0.1:0', dataDir: temporaryFolder() })
  edge = await startPeer({ join: origin.addresses, http: '127.0.0.1:0' })
})

ava.after.always(async () => {
  await edge?.close()
  await origin?.close()
})

gdalTest('ogrinfo describes the layer and reads a feature by its id', async t => {
  const summary = await run('ogrinfo', '-ro', '-so', `OAPIF:${edge.url}`, 'town')
  for (const line of [
    'Feature Count: 250',
    'Extent: (6.000000, 50.000000) - (6.049000, 50.004000)',
    'levels: Integer',
    'name: String'
  ]) {
    t.true(summary.includes(line), summary)
  }
  t.regex(
    await run('ogrinfo', '-ro', '-q', '-fid', '123', `OAPIF:${edge.url}`, 'town'),
    /name \(String\) = Place 123\n/
  )
})

gdalTest('ogr2ogr copies every page, a box, and a selection', async t => {
  t.deepEqual(
    await convert(),
    expected(() => true)
  )
  t.deepEqual(
    await convert('-spat', '6.01', '50.001', '6.04', '50.003'),
    expected((_, [x, y]) => x >= 6.01 && x <= 6.04 && y >= 50.001 && y <= 50.003)
  )
  t.deepEqual(
    await convert('-where', "levels = 2 AND type = 'shop/bakery'"),
    expected(({ levels, type }) => levels === 2 && type === 'shop/bakery')
  )
})

gdalTest('equality on the type stays equality in GDAL, with no subtypes', async t => {
  t.deepEqual(await convert('-where', "type = 'amenity'"), [])
})

gdalTest('ogr2ogr keeps the properties and fractions that the first page lacks, and big integers', async t => {
  const rows = [
    { id: 'a', price: 2, big: 2 ** 40, opened: null },
    { id: 'b', price: 2.75, big: 1, opened: '2024-02-29', 'addr:street': 'Markt', isOpen: true }
  ]
  const source = geojsonFile(
    'shops',
    rows.map(properties => ({
      type: 'Feature',
      id: properties.id,
      geometry: { type: 'Point', coordinates: [6, 50] },
      properties
    }))
  )
  const peer = await startPeer({ source, http: '127.0.0.1:0', dataDir: temporaryFolder() })
  t.teardown(() => peer.close())
  const output = await run(
    'ogr2ogr',
    '-f',
    'GeoJSON',
    '/vsistdout/',
    '-oo',
    'PAGE_SIZE=1',
    `OAPIF:${peer.url}`,
    'shops'
  )
  t.deepEqual(
    JSON.parse(output).features.map(({ properties }) => properties),
    rows
  )
})

owslibTest('OWSLib discovers the collection, filters and pages', async t => {
  const output = await run(
    PYTHON,
    '-c',
    `
import json, sys
from urllib.parse import parse_qsl, urlsplit
from owslib.ogcapi.features import Features

api = Features(sys.argv[1])
pages = [api.collection_items('town', bbox=[6, 50, 6.03, 51], filter='levels > 1', limit=20)]
while following := [link['href'] for link in pages[-1]['links'] if link['rel'] == 'next']:
    query = dict(parse_qsl(urlsplit(following[0]).query))
    pages.append(api.collection_items('town', **{**query, 'bbox': query['bbox'].split(',')}))
print(json.dumps({
    'openapi': api.api()['openapi'],
    'isCore': 'http://www.opengis.net/spec/ogcapi-features-1/1.0/conf/core' in api.conformance()['conformsTo'],
    'collections': api.feature_collections(),
    'queryables': sorted(api.collection_queryables('town')['properties']),
    'item': api.collection_item('town', '7')['properties']['name'],
    'pages': len(pages),
    'found': [feature for page in pages for feature in page['features']]
}))`,
    edge.url
  )
  const { found, ...rest } = JSON.parse(output)
  t.deepEqual(rest, {
    openapi: '3.0.3',
    isCore: true,
    collections: ['town'],
    queryables: ['geometry', 'levels', 'name', 'type'],
    item: 'Place 7',
    pages: 5
  })
  t.deepEqual(
    found.map(contentOf).sort(),
    expected(({ levels }, [x]) => levels > 1 && x <= 6.03)
  )
})
