// Valid input of every kind, for the mutator to start from.
import { encodeId } from '../../dist/model/feature/feature.js'
import { packFeatures } from '../../dist/model/feature/record.js'
import { parseCql2Text } from '../../dist/model/filter/cql2/text.js'
import { intersectsBox } from '../../dist/model/filter/expression.js'
import { encodeExpression } from '../../dist/model/filter/expression-codec.js'
import { Layouts, planCells } from '../../dist/model/grid/cells.js'
import { schema } from '../../dist/wire/codec/generated/messages.js'
import { catalogToWire } from '../../dist/wire/messages/catalog.js'
import { descriptionToWire } from '../../dist/wire/messages/queries.js'
import { idsToWire, recordsToWire } from '../../dist/wire/messages/records.js'
import { GATEWAY_PROTOCOL_VERSION } from '../../dist/wire/rpc/protocol.js'
import { THINGS, thing } from '../../test/push/watch-world.js'

const POLYGON = {
  type: 'Polygon',
  coordinates: [
    [
      [0.1, 0.1],
      [0.6, 0.1],
      [0.6, 0.6],
      [0.1, 0.6],
      [0.1, 0.1]
    ]
  ]
}
const LINE = {
  type: 'LineString',
  coordinates: [
    [0, 0],
    [0.4, 0.7],
    [0.9, 0.2]
  ]
}

export const FEATURES = [
  thing(1, 0.2, 0.2, { route: 'Süd' }),
  thing('two', 0.8, 0.3),
  { ...thing(3), geometry: POLYGON },
  { ...thing(4), geometry: LINE }
]
export const RECORDS = packFeatures(FEATURES, 'type')
export const CATALOG = { dataset: 'simulated:things', collections: [THINGS] }
export const LAYOUTS = new Layouts(CATALOG)
export const CELLS = {
  collection: 'things',
  groups: planCells(intersectsBox([0.1, 0.1, 0.3, 0.3]), LAYOUTS.of('things'))
}

export const CQL2_TEXT = [
  "stock BETWEEN 1 AND 5 AND (route LIKE 'S%d_' OR NOT route IS NULL)",
  "CASEI(route) IN (CASEI('a''b'), CASEI('süd')) OR ACCENTI(note) <> ACCENTI('é')",
  '(stock + 2) * 3 / 4 ^ 2 % 5 >= -1.5e3',
  'S_INTERSECTS(geometry, BBOX(0.1, 0.1, 0.5, 0.5)) AND stock < 10',
  'S_WITHIN(geometry, POLYGON((0 0, 1 0, 1 1, 0 1, 0 0), (0.3 0.3, 0.4 0.3, 0.4 0.4, 0.3 0.3)))',
  'S_CROSSES(geometry, GEOMETRYCOLLECTION(POINT(0.2 0.2), MULTILINESTRING((0 0, 1 1), (0 1, 1 0))))',
  "T_DURING(INTERVAL('2020-01-01', '2020-06-01'), INTERVAL('2019-01-01', '..')) AND " +
    "TIMESTAMP('2020-01-01T00:00:00Z') < TIMESTAMP('2021-01-01T10:00:00.5Z')"
]

export const CQL2_JSON = [
  {
    op: 'and',
    args: [
      { op: 'between', args: [{ property: 'stock' }, 1, 5] },
      { op: 'not', args: [{ op: 'like', args: [{ property: 'route' }, 'S%'] }] }
    ]
  },
  { op: 'in', args: [{ op: 'casei', args: [{ property: 'route' }] }, ['a', 'b']] },
  { op: 's_touches', args: [{ property: 'geometry' }, POLYGON] },
  { op: 's_intersects', args: [{ property: 'geometry' }, { bbox: [0, 0, 1, 1] }] },
  { op: 't_before', args: [{ date: '2020-01-01' }, { interval: ['2021-01-01', '..'] }] }
].map(filter => JSON.stringify(filter))

export const QUERY_STRINGS = [
  'bbox=0.1,0.1,0.5,0.5&type=vehicle/bus,tram&limit=10&properties=stock,route',
  'bbox=170,-10,0,-170,10,100&stock=5&route=S%C3%BCd&within=500ms',
  `near=0.2,0.2&nearest=3&radius=50000&after=${encodeId(1)}&partial=true&within=1.5s`,
  'near=0.2,0.2&radius=500&ids=1,two&events=enter,leave&tolerance=50',
  'datetime=2020-01-01T00:00:00Z/..&crs=CRS84',
  `filter=${encodeURIComponent(CQL2_TEXT[0])}`
]

export const WRITES = [
  { op: 'create', collection: 'things', id: 9, geometry: POLYGON, properties: { type: 'tram', stock: 1 } },
  { op: 'replace', collection: 'things', id: '1', geometry: LINE, properties: { note: 'x' } },
  { op: 'update', collection: 'things', id: 'two', properties: { route: null }, add: { stock: 2 } },
  { op: 'delete', collection: 'things', id: '3', ifVersions: ['0123456789abcdef'] }
]

const FILTERS = CQL2_TEXT.map(text => encodeExpression(parseCql2Text(text, THINGS)))
const TABLES = { Records: recordsToWire(RECORDS), Description: descriptionToWire(CELLS, LAYOUTS) }
/** By field name, with a choice of values. */
const FIELDS = {
  collection: ['things'],
  catalog: [catalogToWire(CATALOG)],
  filter: FILTERS,
  batch: WRITES.map(write => JSON.stringify({ writes: [write], idempotencyKey: 'key' })),
  id: [encodeId(1)],
  ids: [[], ['1']],
  events: [[], ['enter']],
  crossing: [idsToWire([1, 'two'])],
  after: [''],
  cursor: [''],
  nearest: [[], [0.2, 0.2, 1e5]],
  keys: [CELLS.groups[0].cells],
  cuts: [[], [0.5, 0.5]],
  version: [GATEWAY_PROTOCOL_VERSION]
}
const SCALARS = { bool: [false, true], uint: [0, 1, 1, 2], double: [0, 1, -1, 500], string: ['a'] }

/** A plausible table of the wire's schema, so that a message type added later is fuzzed too. */
export function sampleOf(table, mutator) {
  return (
    TABLES[table] ??
    Object.fromEntries(
      schema.tables[table].map(([field, type, shape]) => {
        if (type === 'ubyte') return [field, mutator.pick([new Uint8Array(0), new Uint8Array(16), RECORDS[0].json])]
        const scalarKind = type === 'string' ? 'string' : type in SCALARS && 'number'
        const fits = value =>
          Array.isArray(value) === (shape === 'vector') && [value].flat().every(item => typeof item === scalarKind)
        if (scalarKind && FIELDS[field]?.every(fits)) return [field, mutator.pick(FIELDS[field])]
        const item = () => (type in SCALARS ? mutator.pick(SCALARS[type]) : sampleOf(type, mutator))
        return [
          field,
          shape === 'vector'
            ? Array.from({ length: mutator.pick(type === 'double' ? [0, 4] : [0, 1, 1, 2]) }, item)
            : item()
        ]
      })
    )
  )
}
