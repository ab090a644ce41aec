import {
  COMPARISONS,
  SPATIAL_RELATIONS,
  TEMPORAL_RELATIONS,
  intersectsBox
} from '../../dist/model/filter/expression.js'
import { seededRandom } from '../../dist/runtime/random.js'

export const TYPE_PARENTS = { 'shop/bakery': ['food'], 'amenity/cafe': ['food'] }
const TYPES = [
  'amenity',
  'amenity/cafe',
  'amenity/cafe/cat',
  'amenity/bank',
  'amenityx',
  'Amenity',
  'shop/bakery',
  'a_b/c',
  'axb/c',
  '100%'
]
const NAMES = [
  '',
  'a',
  'A',
  'B',
  'b',
  'ab',
  'a b',
  'Zoo',
  'Ärger',
  'ärger',
  'Straße',
  'STRASSE',
  'café',
  'cafe',
  "O'Neil",
  '50%',
  'a_b',
  'a\\b',
  '\uffee',
  '😀',
  '"; DROP TABLE places; --'
]
const VALUES = {
  name: NAMES,
  type: TYPES,
  floors: [-3, 0, 1, 2, 3, 10],
  big: [1, 9007199254740991, 9007199254740992n, 9007199254740993n, -9223372036854775808n],
  height: [-1.5, 0, 0.1, 0.30000000000000004, 2, 1e-7, 12.5],
  price: [0.1, 2, 19.99, -0.25, 1234567.891],
  ratio: [0.1, 0.5, 2, 3.3],
  open: [true, false],
  day: ['1999-12-31', '2020-02-29', '2024-06-01'],
  seen: ['1969-07-20T20:17:40Z', '2020-02-29T00:00:00Z', '2024-06-01T12:30:00.000001Z', '2024-06-01T12:30:00Z']
}
const NUMBERS = ['floors', 'big', 'height', 'price', 'ratio']
const PATTERNS = ['%', 'a%', '%e', '_', 'a_b', 'a\\_b', '%\\%', 'a\\\\b', 'caf_', '%ß%', 'stras%', 'a\\', 'amenity/%']

function chooser(seed) {
  const random = seededRandom(seed)
  const pick = list => list[Math.floor(random() * list.length)]
  // Half the positions lie on a coarse lattice, so that features often touch the edges of boxes exactly.
  const along = start => start + (random() < 0.5 ? Math.floor(random() * 9) / 64 : random() / 8)
  return { random, pick, position: () => [along(6), along(50.75)] }
}

/** Features in no id order, of every geometry type, with nulls and with values at which back ends tend to differ. */
export function contractFeatures(idOf) {
  const { random, pick, position } = chooser(1)
  const ring = ([x, y], size) => [
    [x, y],
    [x + size, y],
    [x + size, y + size],
    [x, y + size],
    [x, y]
  ]
  const shapes = [
    () => ({ type: 'Point', coordinates: position() }),
    () => ({ type: 'Point', coordinates: [...position(), 173.5] }),
    () => ({
      type: 'Point',
      coordinates: pick([
        [179.5, -40],
        [-179.5, -40],
        [180, 0],
        [0, -89.98],
        [120, 90],
        [1.2345678901234566e-9, 0]
      ])
    }),
    () => ({ type: 'MultiPoint', coordinates: [position(), position()] }),
    () => ({ type: 'LineString', coordinates: [position(), position(), position()] }),
    () => ({
      type: 'MultiLineString',
      coordinates: [
        [position(), position()],
        [position(), position()]
      ]
    }),
    () => ({ type: 'Polygon', coordinates: [ring(position(), 1 / 64)] }),
    ([x, y]) => ({ type: 'Polygon', coordinates: [ring([x, y], 0.05), ring([x + 0.005, y + 0.005], 0.04).reverse()] }),
    () => ({ type: 'MultiPolygon', coordinates: [[ring(position(), 0.001)], [ring(position(), 0.002)]] }),
    () => ({ type: 'GeometryCollection', geometries: [shapes[0](), shapes[4]()] }),
    () => null
  ]
  return Array.from({ length: 250 }, (_, i) => ({
    id: idOf((i * 37) % 250),
    geometry: pick(shapes)(position()),
    properties: Object.fromEntries(
      Object.entries(VALUES).map(([name, values]) => [name, random() < 0.15 ? null : pick(values)])
    )
  }))
}

export function numberId(i) {
  return i < 245 ? 3 * i - 20 : 9007199254740993n + BigInt(i)
}

export function textId(i) {
  return `${NAMES[1 + (i % (NAMES.length - 1))]}/${i}`
}

/** Makes a random filter over `contractFeatures` each time it is called. */
export function filterMaker(seed) {
  const { random, pick, position } = chooser(seed)
  const property = name => ({ kind: 'property', name })
  const box = () => {
    const [[x1, y1], [x2, y2]] = [position(), position()]
    if (random() < 0.15)
      return pick([
        [160.6, -55.95, -170, -25.89],
        [-180, -90, 180, 90],
        [-10, -90, 10, -89],
        [x1, y1, x1, y1]
      ])
    return [Math.min(x1, x2), Math.min(y1, y2), Math.max(x1, x2), Math.max(y1, y2)]
  }
  const literal = name => {
    if (name === 'day' || name === 'seen')
      return pick([
        { kind: 'date', value: pick(VALUES.day) },
        { kind: 'timestamp', value: pick(VALUES.seen) }
      ])
    if (name === 'name' && random() < 0.1) return { kind: 'literal', value: pick(['a\0', '\ud83d']) }
    return { kind: 'literal', value: pick(VALUES[NUMBERS.includes(name) && random() < 0.3 ? pick(NUMBERS) : name]) }
  }
  const folded = operand =>
    pick([
      { kind: 'casei', arg: operand },
      { kind: 'accenti', arg: { kind: 'casei', arg: operand } }
    ])
  const period = (start, end) =>
    random() < 0.4 ? start : { kind: 'interval', start: pick([start, start, null]), end: pick([end, end, null]) }
  const compare = (left, right) => ({ op: 'compare', comparison: pick(COMPARISONS), left, right })
  const leaves = [
    () => intersectsBox(box()),
    () => intersectsBox(box()),
    () => ({
      op: 'spatial',
      relation: pick(SPATIAL_RELATIONS),
      left: { kind: 'geometry' },
      right: { kind: 'box', box: box() }
    }),
    () => ({
      op: 'near',
      center: pick([position(), position(), [180, -40], [90, -89.9]]),
      radiusMeters: pick([300, 3000, 60_000, 9e6])
    }),
    () => ({ op: 'instanceof', types: [pick([...TYPES, 'food', 'a_b', 'shop']), pick(TYPES)].slice(0, pick([1, 2])) }),
    name => compare(property(name), literal(name)),
    name => compare(property(name), literal(name)),
    name => compare(literal(name), property(name)),
    () =>
      compare(
        ...pick([
          ['name', 'type'],
          ['floors', 'big'],
          ['height', 'price'],
          ['day', 'seen']
        ]).map(property)
      ),
    () => compare(folded(property('name')), folded(literal('name'))),
    () =>
      compare(
        { kind: 'arithmetic', operator: '/', left: property('height'), right: property('floors') },
        literal('height')
      ),
    name => ({ op: 'between', value: property(name), low: literal(name), high: literal(name) }),
    name => ({ op: 'in', value: property(name), list: [literal(name), literal(name), literal(name)] }),
    name => ({ op: 'isNull', value: property(name) }),
    () => ({
      op: 'like',
      value: pick([property('name'), property('type'), folded(property('name'))]),
      pattern: { kind: 'literal', value: pick(PATTERNS) }
    }),
    () => ({
      op: 'temporal',
      relation: pick(TEMPORAL_RELATIONS),
      left: period(property('day'), property('seen')),
      right: period(literal('day'), literal('day'))
    })
  ]
  const filter = depth => {
    const op = depth === 0 ? 'leaf' : pick(['leaf', 'leaf', 'not', 'and', 'or'])
    if (op === 'leaf') return pick(leaves)(pick(Object.keys(VALUES)))
    return op === 'not' ? { op, arg: filter(depth - 1) } : { op, args: [filter(depth - 1), filter(depth - 1)] }
  }
  return () => filter(3)
}
