// The features API of a real peer.
import { writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { Validator } from '@seriousme/openapi-schema-validator'
import test from 'ava'
import { startPeer } from '../../../../dist/peer/index.js'
import {
  ask,
  askRaw,
  geojsonFile,
  idsOf,
  latticeFeatures,
  linkOf,
  pagesOf,
  pointFeature
} from '../../../support/http.js'
import { temporaryFolder } from '../../../support/processes.js'

const peers = []
const lattice = latticeFeatures(10_500)
const TOWN = '/collections/town/items'
const WORLD = '/collections/w%C3%B6rld%20map/items'
const river = {
  type: 'Feature',
  id: 'way/7',
  geometry: {
    type: 'LineString',
    coordinates: [
      [0, 0],
      [10, 0],
      [10, 10]
    ]
  },
  properties: {}
}
const places = Object.entries({
  wellington: [174.78, -41.29],
  chatham: [-176.56, -43.95],
  santiago: [-70.67, -33.45],
  köln: [6.96, 50.94],
  'pole station': [139.27, -89.98],
  'across the pole': [-40, -89.99],
  'a+b&c=%?"': [-100, 60]
}).map(([id, position], i) => pointFeature(id, position, { name: id, seen: `2024-01-0${i + 1}T12:00:00Z` }))
let town, world

async function start(source, options) {
  peers.push(await startPeer({ source, http: '127.0.0.1:0', dataDir: join(dirname(source), 'data'), ...options }))
  return peers.at(-1).url
}

async function ids(root, path) {
  return (await pagesOf(root, path)).flatMap(idsOf)
}

function sorted(values) {
  return values.toSorted((a, b) => (a < b ? -1 : 1))
}

test.before(async () => {
  town = await start(geojsonFile('town', lattice))
  world = await start(geojsonFile('wörld map', [...places, river, { ...river, id: 'nowhere', geometry: null }]), {
    collections: { 'wörld map': { title: 'The world', time: { start: 'seen' } } }
  })
})

test.after.always(() => Promise.all(peers.map(peer => peer.close())))

test('every link from the landing page on leads to the media type it names', async t => {
  const seen = new Map([[`${world}/`, 'application/json']])
  for (const [href, type] of seen) {
    const { status, headers, json } = await ask(world, href.slice(world.length))
    t.is(status, 200, href)
    t.true(headers['content-type'].startsWith(type), href)
    for (const link of [json, ...(json?.collections ?? [])].flatMap(part => part?.links ?? []))
      seen.set(link.href, link.type)
  }
  t.true(seen.has(world + WORLD) && seen.has(`${world}/api`))
  t.like((await ask(world, '/collections')).json.collections[0], {
    id: 'wörld map',
    title: 'The world',
    itemType: 'feature'
  })
})

test('the OpenAPI documents are valid, and no operation has a parameter twice', async t => {
  for (const root of [town, world]) {
    const validator = new Validator()
    t.deepEqual(await validator.validate((await ask(root, '/api')).json), { valid: true })
    for (const [path, { parameters: shared = [], ...operations }] of Object.entries(validator.resolveRefs().paths)) {
      for (const { parameters = [] } of Object.values(operations)) {
        const names = [...shared, ...parameters].map(parameter => `${parameter.in} ${parameter.name}`)
        t.deepEqual(names, [...new Set(names)], path)
      }
    }
  }
})

test('queryables give each kind, and their class of parameters is claimed only where no name is taken', async t => {
  t.like((await ask(town, '/collections/town/queryables')).json, {
    properties: { name: { type: 'string' }, levels: { type: 'integer' }, geometry: { format: 'geometry-any' } }
  })
  const claims = async root =>
    (await ask(root, '/conformance')).json.conformsTo.some(uri => uri.endsWith('/queryables-query-parameters'))
  t.deepEqual([await claims(town), await claims(world)], [false, true])
})

test('a box misses, then hits, as do a box inside it and a subtype', async t => {
  const root = await start(geojsonFile('town', lattice.slice(0, 500)))
  const status = async query => (await ask(root, `${TOWN}?${query}`)).headers['cache-status']
  t.is(await status('bbox=6,50,6.01,50.005&type=amenity'), 'DiSCO; fwd=miss')
  for (const query of ['bbox=6,50,6.01,50.005&type=amenity', 'bbox=6.002,50.001,6.004,50.002&type=amenity/cafe']) {
    t.is(await status(query), 'DiSCO; hit')
  }
  t.deepEqual([await status('levels=1'), await status('levels=2')], ['DiSCO; fwd=miss', 'DiSCO; hit'])
})

test('parameters combine, and the limit applies after them', async t => {
  const expected = lattice
    .filter(
      ({
        geometry: {
          coordinates: [x, y]
        },
        properties: { type, levels, name }
      }) => x <= 6.02 && y <= 50.05 && type !== 'amenity/bench' && levels === 3 && name.startsWith('Place 1')
    )
    .map(({ id }) => id)
  const json = JSON.stringify({ op: 'like', args: [{ property: 'name' }, 'Place 1%'] })
  for (const filter of [{ filter: "name LIKE 'Place 1%'" }, { filter: json, 'filter-lang': 'cql2-json' }]) {
    const query = new URLSearchParams({
      bbox: '6,50,6.02,50.05',
      type: 'amenity/cafe,shop',
      levels: 3,
      limit: 7,
      ...filter
    })
    const pages = await pagesOf(town, `${TOWN}?${query}`)
    t.deepEqual(pages.flatMap(idsOf), expected)
    t.true(pages.every(page => page.numberMatched === expected.length && page.numberReturned === page.features.length))
    t.true(pages.length > 2 && pages.slice(0, -1).every(page => page.numberReturned === 7))
  }
})

test('a limit past the maximum is lowered, and the next link gives the rest', async t => {
  const pages = await pagesOf(town, `${TOWN}?limit=99999999999999999999`)
  t.deepEqual(
    pages.map(page => page.numberReturned),
    [10_000, 500]
  )
  t.is(String(pages.flatMap(idsOf)), String(lattice.map(({ id }) => id)))
})

test('a last page that is exactly full has no next link', async t => {
  t.deepEqual((await pagesOf(town, `${TOWN}?bbox=6,50,6.009,50&limit=5`)).map(idsOf), [
    [1, 2, 3, 4, 5],
    [6, 7, 8, 9, 10]
  ])
})

test('a next link repeats and skips nothing when rows before it have come and gone', async t => {
  const next = linkOf((await ask(town, `${TOWN}?bbox=6,50,6.009,50&limit=5`)).json, 'next')
  const changed = await start(
    geojsonFile('town', [...[-2, -1, 0].map(id => pointFeature(id, [6, 50])), ...lattice.slice(5, 50)])
  )
  t.deepEqual(await ids(changed, next.slice(town.length)), [6, 7, 8, 9, 10])
})

test('any id pages, and names its feature with its slash encoded or not', async t => {
  const all = sorted([...places.map(({ id }) => id), 'way/7', 'nowhere'])
  t.deepEqual(await ids(world, `${WORLD}?limit=1`), all)
  for (const id of all) t.is((await ask(world, `${WORLD}/${encodeURIComponent(id)}`)).json.id, id)
  const { json, headers } = await ask(world, `${WORLD}/way/7`)
  t.like(json, { id: 'way/7', geometry: river.geometry })
  t.is(linkOf(json, 'collection'), world + WORLD.replace('/items', ''))
  t.is((await ask(world, `${WORLD}/way/7`, { headers: { 'if-none-match': headers.etag } })).status, 304)
  t.like((await ask(world, `${WORLD}/way/8`)).json, {
    status: 404,
    detail: '"wörld map" has no feature with the id "way/8".'
  })
})

test('integers past 2^53 survive paging and the choice of properties', async t => {
  const big = ['9007199254740992', '9007199254740993', '9007199254740994']
  const path = join(temporaryFolder(), 'big.geojson')
  const features = big.map(id => `{"type":"Feature","id":${id},"geometry":null,"properties":{"n":${id},"other":1}}`)
  writeFileSync(path, `{"type":"FeatureCollection","features":[${features}]}`)
  const root = await start(path)
  t.deepEqual(await ids(root, '/collections/big/items?limit=1'), big)
  t.regex(
    (await ask(root, `/collections/big/items/${big[1]}?properties=n`)).body,
    /"properties":\{"n":9007199254740993\}/
  )
})

test('properties picks some, or none', async t => {
  const first = async names => (await ask(town, `${TOWN}?limit=1&properties=${names}`)).json.features[0]
  t.deepEqual(await first('name,geometry'), { ...lattice[0], properties: { name: 'Place 1' } })
  t.deepEqual(await first(''), { ...lattice[0], properties: {} })
})

test('a value beyond ASCII is read when percent-encoded, and gets that advice when raw, as curl sends it', async t => {
  t.deepEqual(await ids(world, `${WORLD}?name=k%C3%B6ln`), ['köln'])
  t.regex(await askRaw(world, `GET ${WORLD}?name=köln HTTP/1.0\r\n\r\n`), /^HTTP\/1.1 400 [^]*Percent-encode/)
})

test('datetime tests the time that the settings name', async t => {
  const located = `${WORLD}?filter=seen+IS+NOT+NULL&datetime=`
  t.deepEqual(await ids(world, `${located}2024-01-02T13:00:00%2B01:00`), ['chatham'])
  t.deepEqual(sorted(await ids(world, `${located}../2024-01-02T12:00:00Z`)), ['chatham', 'wellington'])
  t.like((await ask(world, `${located}yesterday`)).json, { status: 400 })
})

test('boxes: over the antimeridian, with heights, and past a river whose envelope they touch', async t => {
  t.deepEqual(sorted(await ids(world, `${WORLD}?bbox=160.6,-55.95,-170,-25.89`)), ['chatham', 'wellington'])
  t.deepEqual(await ids(world, `${WORLD}?bbox=6,50,-100,7,51,100`), ['köln'])
  t.deepEqual(await ids(world, `${WORLD}?bbox=1,1,9,9`), [])
  t.deepEqual(await ids(world, `${WORLD}?bbox=9,4,10,5`), ['way/7'])
})

test('radii: at a pole, over it, over the antimeridian, and very wide', async t => {
  const within = async (near, km) => sorted(await ids(world, `${WORLD}?near=${near}&radius=${km * 1000}`))
  t.deepEqual(await within('139.27,-89.98', 0.001), ['pole station'])
  t.deepEqual(await within('139.27,-89.98', 4), ['across the pole', 'pole station'])
  t.deepEqual(await within('174.78,-41.29', 900), ['chatham', 'wellington'])
  t.deepEqual(await within('174.78,-41.29', 9000), ['across the pole', 'chatham', 'pole station', 'wellington'])
  t.deepEqual(await within('174.78,-41.29', 9400), [
    'across the pole',
    'chatham',
    'pole station',
    'santiago',
    'wellington'
  ])
})

test('nearest comes nearest first, heeds the filter and the radius, and pages', async t => {
  t.deepEqual(await ids(world, `${WORLD}?near=179,-43&nearest=4`), [
    'chatham',
    'wellington',
    'pole station',
    'across the pole'
  ])
  t.deepEqual(await ids(world, `${WORLD}?near=179,-43&nearest=4&radius=1000000`), ['chatham', 'wellington'])
  const path = `${TOWN}?near=6.0251,50.1502&nearest=25&type=shop`
  const whole = await ask(town, path)
  const distance = ({
    geometry: {
      coordinates: [x, y]
    }
  }) => Math.hypot((x - 6.0251) * Math.cos(((y + 50.1502) * Math.PI) / 360), y - 50.1502)
  const shops = lattice.filter(({ properties }) => properties.type === 'shop/bakery')
  t.deepEqual(whole.json.features, shops.sort((a, b) => distance(a) - distance(b)).slice(0, 25))
  t.is((await ask(town, path)).headers['cache-status'], 'DiSCO; hit')
  t.deepEqual(await ids(town, `${path}&limit=10`), idsOf(whole.json))
})

test('a polygon of as many vertices as a filter may have fits the URL', async t => {
  const ring = Array.from({ length: 9999 }, (_, i) => [
    6.01 + 0.0012 * Math.cos(i / 1591.5),
    50.01 + 0.0012 * Math.sin(i / 1591.5)
  ])
  const filter = JSON.stringify({
    op: 's_intersects',
    args: [{ property: 'geometry' }, { type: 'Polygon', coordinates: [[...ring, ring[0]]] }]
  })
  t.deepEqual(
    sorted(await ids(town, `${TOWN}?${new URLSearchParams({ filter, 'filter-lang': 'cql2-json' })}`)),
    [461, 510, 511, 512, 561]
  )
})

test('a JSON filter sent without its filter-lang is told so', async t => {
  const response = await fetch(
    `${town}${TOWN}?${new URLSearchParams({ filter: '{"op":"isNull","args":[{"property":"name"}]}' })}`
  )
  t.is(response.status, 400)
  t.regex((await response.json()).detail, /needs filter-lang=cql2-json/)
})
