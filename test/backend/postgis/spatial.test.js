import { compileFilter } from '../../../dist/model/filter/evaluate.js'
import { SPATIAL_RELATIONS, TRUE, and, or } from '../../../dist/model/filter/expression.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { relates } from '../../../dist/model/geometry/relate.js'
import { recordDistanceMeters } from '../../../dist/model/geometry/sphere.js'
import { parseWkt } from '../../../dist/model/geometry/wkt.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { allRecords, byId, collectionOf, idsOf, recordingLog } from '../../support/source-checks.js'
import { postgisSuite } from './suite.js'

const { test, server, serve } = postgisSuite()

const ROUNDS = 20

/** A town, a continent, both sides of the antimeridian, a cap round the pole, and a pile on one spot. */
const POINT = `ST_SetSRID(CASE n % 5 WHEN 0 THEN ST_Point(6 + random() / 10, 50 + random() / 10)
  WHEN 1 THEN ST_Point(round(random() * 20), 40 + round(random() * 20))
  WHEN 2 THEN ST_Point(sign(random() - 0.3) * (179.5 - random() * 5), 50 + random() * 20)
  WHEN 3 THEN ST_Point(random() * 359 - 179.5, 80 + random() * 4.5) ELSE ST_Point(7, 51) END, 4326)`
const MIXED = `CASE n % 4 WHEN 0 THEN ST_MakeLine(p, ST_Translate(p, random() / 3, random() / 3))
  WHEN 1 THEN ST_Expand(p, random() / 3) WHEN 2 THEN p ELSE ST_Collect(p, ST_Translate(p, 0.2, -0.2)) END`
const ODDITIES = [
  'POINT EMPTY',
  'POLYGON EMPTY',
  'POINT(NaN 50)',
  'POINT(6 NaN)',
  'POINT(200 50)',
  'POINT(0 90)',
  'POINT(1e-320 1e-320)',
  'POINT(-180 60)',
  'LINESTRING(170 55, 190 56)',
  'LINESTRING(5 45, 5 45)',
  'POLYGON((2 42, 8 48, 8 42, 2 48, 2 42))',
  'POLYGON((0 40, 20 40, 20 60, 0 60, 0 40), (1 41, 19 41, 19 59, 1 59, 1 41))',
  'GEOMETRYCOLLECTION(POINT(3 43), LINESTRING(4 44, 9 55))',
  'CIRCULARSTRING(6 50, 7 51, 8 50)'
]
const RING = 'ST_Difference(ST_Buffer(p, 3, 60), ST_Buffer(p, 1 + n % 2, 30))'

const TABLES = {
  points: { type: 'geometry(Point, 4326)' },
  'points as a geography': { type: 'geography(Point, 4326)' },
  'points in Mercator': { type: 'geometry(Point, 3857)', shape: 'ST_Transform(p, 3857)' },
  'points with no index or key': { type: 'geometry', isBare: true, shape: 'ST_SetSRID(p, 0)' },
  'shapes, some of them broken': { type: 'geometry(Geometry, 4326)', shape: MIXED, oddities: ODDITIES },
  'shapes as a geography': { type: 'geography', shape: MIXED },
  'shapes in UTM': {
    type: 'geometry(Geometry, 25832)',
    shape: `ST_Transform(${MIXED}, 25832)`,
    only: 'n % 5 IN (0, 1, 4)'
  },
  'large polygons': {
    type: 'geometry(Geometry, 4326)',
    shape: `CASE WHEN n % 3 = 0 THEN ST_Buffer(p, 2, 80) ELSE ${RING} END`,
    only: 'n < 150 AND n % 5 = 1'
  }
}

async function fill(t, name, { type, shape = 'p', oddities = [], isBare = false, only = 'TRUE' }) {
  await server.query(`SELECT setseed(0.25); CREATE TABLE ${name} (${isBare ? 'tag int' : 'id int PRIMARY KEY'}, n
    int, geom ${type});
    INSERT INTO ${name} SELECT ${isBare ? 'n % 3' : 'n * 7919 % 10007'}, n % 100, ${shape}
      FROM (SELECT n, ${POINT} AS p FROM generate_series(1, 1000) n WHERE ${only}) points;
    INSERT INTO ${name} VALUES (20000, 1, NULL)
      ${oddities.map((wkt, i) => `, (${20001 + i}, 1, 'SRID=4326;${wkt}')`).join('')};
    ${isBare ? '' : `CREATE INDEX ON ${name} USING gist (geom)`}; ANALYZE ${name}`)
  const log = recordingLog()
  const source = await serve(t, name, {}, { log })
  return { source, log, collection: collectionOf(source, name), records: await allRecords(source, name) }
}

const LITERALS = [
  'POLYGON((0 40, 20 60, 20 60.3, 0 40))',
  'POLYGON((0 40, 21 40, 21 61, 0 40))',
  'POLYGON((1 41, 15 41, 15 58, 1 58, 1 41), (6.02 50.02, 6.08 50.02, 7 51, 6.02 50.02))',
  'POLYGON((2 42, 12 55, 12 42, 2 55, 2 42))',
  'MULTIPOLYGON(((175 50, 180 50, 180 70, 175 50)), ((-180 50, -176 50, -180 70, -180 50)))',
  'LINESTRING(0 40, 20 60)',
  'POINT(7 51)',
  'GEOMETRYCOLLECTION(POINT(7 51), POLYGON((0 40, 5 40, 5 50, 0 40)))'
].map(wkt => ({ kind: 'shape', geometry: parseWkt(wkt) }))
const BOXES = [
  [3, 43, 12, 51],
  [7, 51, 7, 51],
  [176, 52, -177, 66]
].map(box => ({ kind: 'box', box }))
const CENTERS = [
  [6.05, 50.05],
  [7, 51],
  [10.5, 50],
  [-35, 40],
  [180, 60],
  [-170, 45],
  [0, 90],
  [100, 87],
  [-173, -51],
  [0, -90]
]

Object.entries(TABLES).forEach(([title, table], index) => {
  test(`${title}: relations, radii and the nearest are those of a scan`, async t => {
    const { source, log, collection, records } = await fill(t, `table${index}`, table)
    const random = seededRandom(index + 1)
    const pick = list => list[Math.floor(random() * list.length)]
    const matching = filter => records.filter(compileFilter(filter, collection, relates))
    const filters = ['n < 50', 'n = 1', 'n % 7 = 3', 'n > 100'].map(text => parseCql2Text(text, collection))
    const spatial = () => ({
      op: 'spatial',
      relation: pick(['intersects', 'within', 'disjoint', ...SPATIAL_RELATIONS]),
      left: { kind: 'geometry' },
      right: pick([...LITERALS, ...BOXES])
    })
    // A radius that ends exactly on a feature.
    const radiusFrom = center => Math.min(2.1e7, recordDistanceMeters(center, pick(records)))
    const near = (center = pick(CENTERS)) => ({ op: 'near', center, radiusMeters: radiusFrom(center) })

    for (let round = 0; round < ROUNDS; round++) {
      const one = pick([spatial, spatial, near])()
      const filter = pick([one, one, { op: 'not', arg: one }, or([one, filters[1]]), and([one, spatial()])])
      const expected = idsOf({ records: matching(filter) })
      const limit = pick([2, 2000])
      const page = await source.query({ collection: collection.id, filter, limit })
      t.deepEqual([idsOf(page), page.matched], [expected.slice(0, limit), expected.length], JSON.stringify(filter))
    }

    for (let round = 0; round < ROUNDS; round++) {
      const center = CENTERS[round % CENTERS.length]
      const query = {
        center,
        filter: pick([TRUE, TRUE, TRUE, spatial(), ...filters]),
        count: pick([1, 5, 5, 230]),
        radiusMeters: pick([undefined, undefined, radiusFrom(center)])
      }
      const expected = matching(query.filter)
        .map(record => ({ id: record.id, meters: recordDistanceMeters(center, record) }))
        .filter(({ meters }) => meters <= (query.radiusMeters ?? 3e7))
        .sort((a, b) => a.meters - b.meters || byId(a.id, b.id))
      t.deepEqual(
        (await source.nearest({ collection, ...query }))?.map(({ id }) => id),
        expected.slice(0, query.count).map(({ id }) => id),
        JSON.stringify(query)
      )
    }
    t.notRegex(log.lines.join(), /cannot be converted/)
  })
})
