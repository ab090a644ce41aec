import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { TypeHierarchy } from '../../../dist/model/feature/type-hierarchy.js'
import { parseCql2Json } from '../../../dist/model/filter/cql2/json.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { TRUE, intersectsBox } from '../../../dist/model/filter/expression.js'
import { decodeExpression, encodeExpression } from '../../../dist/model/filter/expression-codec.js'
import { FILTER_LIMITS } from '../../../dist/model/filter/limits.js'
import { LikePattern } from '../../../dist/model/filter/predicates/like.js'
import { foldAccents } from '../../../dist/model/filter/predicates/text.js'
import { bboxFilter, datetimeFilter, parsePoint, propertyFilter } from '../../../dist/model/filter/query-parameters.js'
import { termsOf } from '../../../dist/model/filter/terms.js'
import { DiscoError } from '../../../dist/runtime/errors.js'
import { checkProperty, collectionWith, recordOf, truthOf } from '../../support/filters.js'

const collection = collectionWith({
  type: 'string',
  name: 'string',
  n: 'integer',
  big: 'integer',
  open: 'boolean',
  date: 'date',
  at: 'timestamp',
  mixed: 'any',
  none: 'integer',
  'a "b"': 'number'
})
const record = recordOf('POINT(1 2)', {
  type: 'amenity/cafe',
  name: "Café d'Or",
  n: 7,
  big: 9007199254740993n,
  open: true,
  date: '2024-02-29',
  at: '2024-02-29T13:00:00.000001+01:00',
  mixed: '7',
  'a "b"': 1.5
})
const parse = text => parseCql2Text(text, collection)

const TRUTHS = [
  ["name = 'Café d''Or' and name = 'Café d\\'Or'", true],
  ['"a ""b""" = 1.5e0', true],
  ["INSTANCEOF(type, 'shop', 'amenity') AND NOT instanceof(type, 'amen') AND type = 'amenity/cafe'", true],
  ['open AND NOT NOT open AND open > FALSE', true],
  ['n = 1 AND n = 2 OR n = 7', true],
  ['(n + 1) * 2 = 16 AND n-1 = 6 AND -n = -7 AND 2 + 3 * 2 ^ 2 = 14', true],
  ['n / 2 = 3.5 AND -n div 2 = -3 AND -n % 2 = -1', true],
  ['n / 0 = 1', null],
  ['big div 0 = 1', null],
  ['big ^ big > 0', null],
  ['big = 9007199254740993 AND big <> 9007199254740992 AND big - 9007199254740992 = 1', true],
  ['big = 9007199254740991 + 2 AND big = 2 ^ 53 + 1 AND big % 2 = 1 AND big * 3 / 3 = big', true],
  ['big IN (9007199254740992, 7)', false],
  ['n IN (7.0, 8)', true],
  ['none = none', null],
  ['none > 1 AND n = 0', false],
  ['none > 1 OR n = 7', true],
  ['none > 1 OR n = 0', null],
  ['n IN (1, none)', null],
  ['n IN (7, none)', true],
  ['n BETWEEN 8 AND none', false],
  ['n BETWEEN 7 AND none', null],
  ['(none > 1) IS NULL AND (n > 1) IS NOT NULL AND geom IS NOT NULL AND none + 1 IS NULL', true],
  ['mixed = 7', null],
  ["mixed IN (7, '7')", true],
  ["mixed IN (7, '8')", null],
  ["'Z' < 'a' AND 'z' < 'é' AND '\uffff' < '😀'", true],
  ["CASEI('Straße') = CASEI('STRASSE') AND CASEI('ΟΔΟΣ') = CASEI('οδοσ') AND CASEI('ı') <> CASEI('I')", true],
  ["ACCENTI(name) LIKE 'Cafe%' AND ACCENTI('Łódź') = 'Lodz' AND ACCENTI('が한') = 'が한'", true],
  [
    "'50%' LIKE '50\\%' AND '500' NOT LIKE '50\\%' AND 'a\\\\b' LIKE 'a\\\\_' AND '😀\n' LIKE '_\\n' AND " +
      "name NOT LIKE 'café%'",
    true
  ],
  ["at = TIMESTAMP('2024-02-29T12:00:00.000001Z') AND at > '2024-02-29T12:00:00Z' AND at > date", true],
  ["date = DATE('2024-02-29') AND date BETWEEN '2024-01-01' AND '2024-12-31'", true],
  ["T_DURING(at, INTERVAL(date, '..'))", true],
  ["T_AFTER(name, DATE('2000-01-01'))", null],
  ['S_CONTAINS(BBOX(0, 0, 5, 5), geom) AND S_EQUALS(geom, geom) AND S_DISJOINT(POINT(0 0), POINT Z (1 1 1))', true]
]

test('filters mean what they mean in SQL', t => {
  for (const [text, truth] of TRUTHS) t.is(truthOf(parse(text), record, collection), truth, text)
})

test('an error gives its position and what was expected', t => {
  const errors = {
    '': 'position 1: expected a property, a value or "(", found the end',
    'n > 1 AND OR': 'position 11: expected a property, a value or "(", found "OR"',
    '(n > 1': 'position 7: expected "," or ")", found the end',
    'n > 1; DROP': 'position 6: expected an operator, AND, OR or the end, found ";"',
    "name = 'x": "position 8: expected a closing '",
    'n BETWEEN 1 OR 2': 'position 13: expected AND, found "OR"',
    'n NOT 1': 'position 7: expected LIKE, BETWEEN or IN',
    'n = NULL': 'position 5: NULL is not a value',
    'n IN ()': 'position 6: expected a list of one or more values',
    'n + 1': 'position 1: expected a condition',
    'n = 1e999': 'position 5: the number is too large',
    'n > 1 AND nmae = 1': 'position 11: unknown property "nmae" in collection "places"; its geometry is "geom"',
    "NAME = 'x'": 'did you mean "name"?',
    'constructor IS NULL': 'unknown property "constructor"',
    "n = '7'": 'position 5: expected a number to compare with "n", found text',
    "n LIKE '7'": 'position 1: expected text, but "n" is a number',
    'name LIKE name': 'position 11: expected a quoted pattern',
    "date = DATE('2023-02-29')": 'position 13: expected a date such as',
    "T_AFTER(at, INTERVAL('2024-01-02', '2024-01-01'))": 'position 13: the interval ends before it starts',
    'S_WITHIN(mixed, POINT(1 1))': 'position 10: expected a geometry, but "mixed" is of mixed kinds',
    'S_WITHIN(geom)': 'expected 2 arguments for S_WITHIN, found 1',
    'S_WITHIN(geom, BBOX(0, 5, 1, 4))': "the box's south (5) is above its north (4)",
    'S_WITHIN(geom, POINT(500000 4000000))': 'these look projected',
    'S_WITHIN(geom, POLYGON((0 0, 1 0, 1 1, 0 1)))': 'position 16: Polygon coordinates[0] is a ring that is not closed',
    "INSTANCEOF(name, 'x')": 'expected the type property',
    "A_CONTAINS(mixed, ('a', 'b'))": 'array functions such as A_CONTAINS are not supported',
    'upper(name) = name': 'the function "upper" is not supported'
  }
  for (const [text, message] of Object.entries(errors)) {
    const error = t.throws(() => parse(text), { instanceOf: DiscoError }, text)
    t.true(error.kind === 'invalid' && error.message.includes(message), `${text}: ${error.message}`)
  }
})

test('a JSON error points at its place', t => {
  const errors = {
    '{"op": "=", }': /not valid JSON: .*position 12/,
    '{"op": "not", "args": [{"op": "=", "args": [{"property": "nmae"}, 1]}]}':
      /at \/args\/0\/args\/0: unknown property "nmae"/,
    '{"op": "=", "args": [{"property": "n"}, null]}': /at \/args\/1: null is not a value/,
    '{"op": "and"}': /at the top level: expected a string "op" and an array "args"/,
    '{"op": "s_within", "args": [{"property": "geom"}, {"type": "Point"}]}':
      /at \/args\/1: Point coordinates must be a position/
  }
  for (const [text, message] of Object.entries(errors))
    t.throws(() => parseCql2Json(text, collection), { instanceOf: DiscoError, message })
  t.deepEqual(
    parseCql2Json('{"op": "=", "args": [{"property": "big"}, 9007199254740993]}', collection),
    parse('big = 9007199254740993')
  )
})

const repeated = (count, item, separator = ', ') => Array.from({ length: count }, (_, i) => item(i)).join(separator)
const circle = (count, turn) =>
  repeated(count + 1, i => [Math.cos, Math.sin].map(part => part((i % count) * turn).toFixed(7)).join(' '))

test('each limit refuses, however far it is passed', t => {
  const refusals = [
    [`name = '${'x'.repeat(FILTER_LIMITS.length)}'`, /characters; the limit is/],
    ...['(', 'NOT ', '-', 'CASEI('].map(opening => [opening.repeat(50_000), /levels deep/]),
    [`n = ${repeated(5000, () => '1', '+')}`, /levels deep/],
    [`n IN (${repeated(30_000, String)})`, /operators and values/],
    [repeated(1001, i => `n = ${i}`, ' OR '), /tests and computations/],
    [`S_INTERSECTS(geom, MULTIPOINT(${repeated(10_001, () => '1 1')}))`, /vertices/],
    [`S_WITHIN(geom, POLYGON((${circle(9000, 3)})))`, /edges cross/],
    [`name LIKE '${'%'.repeat(1001)}'`, /at most 1000 characters/],
    [`INSTANCEOF(type, ${repeated(257, i => `'${i}'`)})`, /256 types/]
  ]
  for (const [text, message] of refusals) t.is(t.throws(() => parse(text), { message }).kind, 'too-large')
  t.is(t.throws(() => parseCql2Json('['.repeat(200_000), collection), { message: /levels deep/ }).kind, 'too-large')
})

test('large real filters pass, and survive the codec', t => {
  const filters = [
    `n IN (${repeated(15_000, String)})`,
    `S_WITHIN(POINT(0 0), POLYGON((${circle(9900, (2 * Math.PI) / 9900)})))`,
    `${'NOT '.repeat(98)}n = 7`
  ]
  for (const text of filters) t.true(truthOf(decodeExpression(encodeExpression(parse(text))), record, collection))
})

test('LIKE agrees with a regular expression, and has no slow pattern', t => {
  const text = (units, maxLength) => fc.array(fc.constantFrom(...units), { maxLength })
  const asRegExp = { '%': '.*', _: '.', '\\%': '%' }
  checkProperty(
    t,
    2000,
    [text(['a', 'b', '😀', '%', '_', '\\%'], 6), text(['a', 'b', '😀', '%'], 6), fc.nat(70)],
    (pattern, value, length) => {
      const prefix = 'x'.repeat(length)
      const expected = new RegExp(`^${pattern.map(token => asRegExp[token] ?? token).join('')}$`, 'u').test(
        value.join('')
      )
      assert.equal(new LikePattern(prefix + pattern.join('')).matches(prefix + value.join('')), expected)
    }
  )
  t.false(new LikePattern(`${'%a'.repeat(499)}b`).matches('a'.repeat(100_000)))
})

test('accents fold alike in long text, and a flood of marks is no stall', t => {
  t.is(foldAccents('Łódź, Ame\u0301lie, が한 か\u3099 '.repeat(20)), 'Lodz, Amelie, が한 が '.repeat(20))
  t.is(foldAccents(`a${'\u0301'.repeat(250_000)}${'\u0316'.repeat(250_000)}b`), 'ab')
})

/** Whatever is accepted must be usable everywhere, and whatever is not must be a DiscoError. */
function checkAcceptedOrRefused(read) {
  let expression
  try {
    expression = read()
  } catch (error) {
    return assert.ok(error instanceof DiscoError, error)
  }
  const copy = decodeExpression(encodeExpression(expression))
  assert.equal(encodeExpression(copy), encodeExpression(expression))
  assert.equal(truthOf(copy, record, collection), truthOf(expression, record, collection))
  termsOf(copy, new TypeHierarchy())
}

/** Valid texts with a few tokens swapped for tokens of others. */
function mutations(texts) {
  const tokenLists = texts.map(text => text.match(/"[^"]*"|'[^']*'|[\w.]+|\S/g))
  const edit = fc.tuple(
    fc.nat(),
    fc.nat(2),
    fc.constantFrom('', 'null', '[]', '{}', '-1', '1e400', '"__proto__"', ...new Set(tokenLists.flat()))
  )
  return fc
    .tuple(fc.constantFrom(...tokenLists), fc.array(edit, { minLength: 1, maxLength: 2 }))
    .map(([tokens, edits]) =>
      edits.reduce((list, [at, cut, token]) => list.toSpliced(at % list.length, cut, token), tokens).join(' ')
    )
}

test('mangled text, JSON and encodings never crash', t => {
  const json = [
    '{"op": "and", "args": [{"op": "in", "args": [{"property": "n"}, [1, 2]]}, ' +
      '{"op": "isNull", "args": [{"op": "+", "args": [1, 2]}]}]}',
    '{"op": "t_after", "args": [{"interval": ["2024-01-01", ".."]}, {"date": "2024-01-01"}]}',
    '{"op": "s_touches", "args": [{"bbox": [0, 0, 1, 1]}, {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}]}'
  ]
  const encoded = [...TRUTHS.map(([text]) => parse(text)), { op: 'near', center: [1, 2], radiusMeters: 3 }].map(
    encodeExpression
  )
  checkProperty(t, 1500, [mutations(TRUTHS.map(([text]) => text)), mutations(json), mutations(encoded)], (a, b, c) => {
    checkAcceptedOrRefused(() => parse(a))
    checkAcceptedOrRefused(() => parseCql2Json(b, collection))
    checkAcceptedOrRefused(() => decodeExpression(c))
  })
})

test('arbitrary characters never crash a parser', t => {
  const unit = fc.oneof(
    fc.constantFrom(...'()\'"\\,.-+=<{}[]:e01 \0\ud800', 'n', 'NOT', ' IN', 'POINT', 'EMPTY'),
    fc.string({ unit: 'binary', maxLength: 1 })
  )
  checkProperty(t, 1000, [fc.string({ unit, maxLength: 12 }), fc.json({ maxDepth: 3 })], (text, json) => {
    checkAcceptedOrRefused(() => parse(text))
    checkAcceptedOrRefused(() => parseCql2Json(text, collection))
    checkAcceptedOrRefused(() => parseCql2Json(json, collection))
  })
})

test('mangled query parameters never crash', t => {
  const mangled = (...texts) => mutations(texts).map(text => text.replaceAll(' ', ''))
  const places = mangled('160.6,-55.95,-170,-25.89', '-540,-90,0,3600,90,1e-320', '180,-90')
  const times = mangled(
    '2024-02-29T23:59:60.5+01:00/..',
    '0000-01-01T00:00:00-23:59/9999-12-31',
    '9999-12-31T23:59:59Z',
    '/2024-02-29'
  )
  const name = fc.constantFrom(...Object.keys(collection.properties), 'geom', '__proto__', '')
  const value = fc.oneof(times, mangled('9007199254740993', '-1.5e308', 'true'))
  checkProperty(t, 1000, [places, times, name, value], (place, time, name, value) => {
    checkAcceptedOrRefused(() => bboxFilter(place))
    checkAcceptedOrRefused(() => ({ op: 'near', center: parsePoint(place), radiusMeters: 1e6 }))
    checkAcceptedOrRefused(() => datetimeFilter(time, { ...collection, time: { start: 'at', end: 'date' } }))
    checkAcceptedOrRefused(() => propertyFilter(name, value, collection))
  })
})

test('the codec returns the same tree', t => {
  for (const [text] of TRUTHS) t.deepEqual(decodeExpression(encodeExpression(parse(text))), parse(text))
  t.is(decodeExpression(encodeExpression(TRUE)), TRUE)
})

test('the codec refuses another version, a forged value and a tree past its limits', t => {
  const forged = [
    ['[2,{"op":"constant","value":true}]', /format version 1/],
    [encodeExpression(intersectsBox([0, 0, NaN, 1])), /4 finite numbers/],
    [encodeExpression({ op: 'near', center: [0, 91], radiusMeters: 1 }), /a place on the globe/],
    [
      encodeExpression({ ...parse("name LIKE 'a'"), pattern: { kind: 'literal', value: '%'.repeat(1001) } }),
      /a pattern of at most/
    ],
    [`[1,${'{"op":"not","arg":'.repeat(20_000)}0${'}'.repeat(20_000)}]`, /deep/],
    [' '.repeat(2 ** 24), /characters/]
  ]
  for (const [text, message] of forged) t.throws(() => decodeExpression(text), { instanceOf: DiscoError, message })
})
