import { readFileSync } from 'node:fs'
import test from 'ava'
import { assembleArea } from '../../../dist/backend/files/osm/rings.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { hasOsmium, hasSharedData, sharedData, testNeeding } from '../../support/needs.js'
import { fileWith, imported, pathFor, point, refuses, run } from './file-imports.js'

const withOsmium = testNeeding({ osmium: hasOsmium })

/** In osmium's OPL format. */
const TOWN = `n1 x0 y0\nn2 x4 y0\nn3 x4 y4\nn4 x0 y4\nn5 x1 y1\nn6 x2 y1\nn7 x2 y2
n12000000001 x-6.0839 y50.7753 Tbuilding=yes,amenity=cafe,name=Café
w1 Nn1,n2,n3\nw2 Nn1,n4,n3\nw3 Nn5,n6,n7,n5
w4 Tbuilding=yes Nn5,n7,n6,n5
w5 Thighway=primary Nn5,n6,n7,n5
w6 Thighway=path Nn1,n2,n99,n3,n4
r1 Ttype=multipolygon,landuse=forest Mw3@inner,w1@outer,w2@outer
r2 Ttype=multipolygon,landuse=meadow Mw1@outer,w2@outer,w99@inner
r3 Ttype=route,route=bus Mw1@
`

function pbfOf(opl, format = 'pbf') {
  const path = pathFor('town.osm.pbf')
  run('osmium', 'cat', fileWith('town.opl', opl), '-f', format, '-o', path)
  return path
}

function ringArea(ring) {
  const [x, y] = ring[0]
  return (
    ring.slice(1).reduce((sum, [bx, by], i) => sum + (ring[i][0] - x) * (by - y) - (bx - x) * (ring[i][1] - y), 0) / 2
  )
}

const polygonsOf = ({ type, coordinates }) => (type === 'Polygon' ? [coordinates] : coordinates)
/** Right only if shells run counterclockwise and holes clockwise. */
const areaOf = geometry =>
  polygonsOf(geometry)
    .flat()
    .reduce((sum, ring) => sum + ringArea(ring), 0)

withOsmium(
  'nodes, ways and relations become typed points, lines and areas, however the file is packed or ordered',
  async t => {
    const reversed = TOWN.trimEnd().split('\n').reverse().join('\n')
    for (const path of [
      pbfOf(TOWN),
      pbfOf(TOWN, 'pbf,pbf_dense_nodes=false,pbf_compression=none'),
      pbfOf(`${reversed}\n`)
    ]) {
      const { features, warnings, collection } = await imported(path)
      t.deepEqual(
        features.map(({ id, geometry, properties }) => [id, geometry.type, properties.type]),
        [
          ['node/12000000001', 'Point', 'amenity/cafe'],
          ['relation/1', 'Polygon', 'landuse/forest'],
          ['way/4', 'Polygon', 'building/yes'],
          ['way/5', 'LineString', 'highway/primary'],
          ['way/6', 'MultiLineString', 'highway/path']
        ]
      )
      t.like(features[0], {
        geometry: point(-6.0839, 50.7753),
        properties: { building: 'yes', amenity: 'cafe', name: 'Café' }
      })
      t.deepEqual([areaOf(features[1].geometry), areaOf(features[2].geometry)], [15.5, 0.5])
      t.is(features[1].properties['osm:type'], 'multipolygon')
      t.regex(warnings.join(), /1 ways lack some of their nodes.*left out 1 area relations/)
      t.regex(collection.attribution, /OpenStreetMap contributors/)
    }
  }
)

withOsmium('truncated, damaged and history files are refused', async t => {
  const bytes = readFileSync(pbfOf(TOWN))
  for (const end of [3, 30, bytes.length - 1])
    await refuses(t, fileWith('town.osm.pbf', bytes.subarray(0, end)), /truncated/)
  await refuses(t, fileWith('town.osm.pbf', bytes.fill(7, bytes.length - 20)), /block at byte \d+ is damaged/)
  await refuses(t, pbfOf(TOWN, 'osh.pbf'), /history file/)
})

test('the outlines of any set of squares assemble into exactly their area', t => {
  const random = seededRandom(1)
  for (let round = 0; round < 300; round++) {
    const squares = Array.from({ length: 49 }, (_, i) => [i % 7, Math.floor(i / 7)]).filter(() => random() < 0.6)
    const ways = squares.map(([x, y]) => [
      [x, y],
      [x + 1, y],
      [x + 1, y + 1],
      [x, y + 1],
      [x, y]
    ])
    t.is(areaOf(assembleArea(ways.map(way => (random() < 0.5 ? way : way.toReversed())))), squares.length)
  }
})

testNeeding({ osmium: hasOsmium, 'the shared data': hasSharedData })(
  'a real district has the objects, tags and shapes that osmium exports',
  async t => {
    const path = sharedData('osm/berlin-reinickendorf.osm.pbf')
    const ours = new Map((await imported(path)).features.map(feature => [feature.id, feature]))
    const theirs = new Map()
    for (const {
      geometry,
      properties: { '@type': kind, '@id': id, ...tags }
    } of JSON.parse(run('osmium', 'export', path, '-f', 'geojson', '-a', 'type,id')).features) {
      theirs.set(`${kind}/${id}`, [...(theirs.get(`${kind}/${id}`) ?? []), { geometry, tags }])
    }
    t.true(theirs.size > 10_000)
    const same = (a, b) => JSON.stringify(a) === JSON.stringify(b)
    // osmium exports a closed way twice, as a line and as an area.
    const differing = [...theirs].filter(
      ([id, forms]) =>
        !ours.has(id) ||
        !forms.some(({ geometry, tags }) => {
          const { geometry: shape, properties } = ours.get(id)
          const served = Object.keys(properties).filter(key => key !== 'type' && key !== 'osm:type')
          const given = Object.keys(tags).filter(key => key !== 'type')
          if (
            !same(
              served.map(key => [key, properties[key]]),
              given.map(key => [key, tags[key]])
            )
          )
            return false
          if (!shape.type.endsWith('Polygon')) return same(shape, geometry)
          const ringCounts = area =>
            polygonsOf(area)
              .map(rings => rings.length)
              .sort()
          return (
            geometry.type === 'MultiPolygon' &&
            same(ringCounts(shape), ringCounts(geometry)) &&
            Math.abs(areaOf(shape) / areaOf(geometry) - 1) < 1e-6
          )
        })
    )
    t.deepEqual(
      differing.map(([id]) => id),
      []
    )
    t.deepEqual(
      [...ours.keys()].filter(id => !theirs.has(id) && !id.startsWith('way/')),
      []
    )
  }
)
