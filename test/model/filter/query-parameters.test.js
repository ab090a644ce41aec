import test from 'ava'
import { TRUE, intersectsBox } from '../../../dist/model/filter/expression.js'
import { bboxFilter, datetimeFilter, parsePoint, propertyFilter } from '../../../dist/model/filter/query-parameters.js'
import { DiscoError } from '../../../dist/runtime/errors.js'
import { collectionWith, recordOf, truthOf } from '../../support/filters.js'

const refusal = message => ({ instanceOf: DiscoError, message })

test('a box over the antimeridian is neither refused nor turned inside out', t => {
  const newZealand = bboxFilter('160.6,-55.95,-170,-25.89')
  const points = ['174.8 -41.3', '-176.5 -44', '180 -30', '0 -40', '151 -34']
  t.deepEqual(
    points.map(point => truthOf(newZealand, recordOf(`POINT(${point})`))),
    [true, true, true, false, false]
  )
})

test("six numbers, no area, and a zoomed-out map's box are all boxes", t => {
  const boxes = {
    '1,2,-100,3,4,100': [1, 2, 3, 4],
    ' 1.5, 2e0, +1.5, 2': [1.5, 2, 1.5, 2],
    '-180,-90,180,90': [-180, -90, 180, 90],
    '-540.5,-130,610,130': [-180, -90, 180, 90],
    '170,0,190,95': [170, 0, -170, 90],
    '-200,0,20,10': [160, 0, 20, 10],
    '366,50,367,51': [6, 50, 7, 51]
  }
  for (const [text, box] of Object.entries(boxes)) t.deepEqual(bboxFilter(text), intersectsBox(box), text)
})

test('a malformed box or point is told what is wrong', t => {
  for (const text of [
    '',
    '1,2,3',
    '1,2,3,4,5',
    '1,2,3,4,5,6,7',
    '1,,3,4',
    '0x1,2,3,4',
    'NaN,2,3,4',
    '1,2,3,1e999',
    '1 2 3 4'
  ]) {
    t.throws(() => bboxFilter(text), refusal(/expected 4 numbers/), text)
  }
  t.throws(() => bboxFilter('1,4,3,2'), refusal(/^bbox "1,4,3,2" is invalid: its south is above its north/))
  t.throws(() => bboxFilter('1,2,9,3,4,0'), refusal(/lowest height/))
  t.throws(() => bboxFilter('35,139,36,140'), refusal(/longitude comes first/))
  t.throws(() => bboxFilter('190,0,10,1'), refusal(/crosses the antimeridian/))
  t.throws(() => bboxFilter('676000,6580000,678000,6582000'), refusal(/look projected/))
  t.throws(() => parsePoint('6'), refusal(/expected 2 numbers/))
  t.throws(() => parsePoint('35,139'), refusal(/latitude from -90 to 90/))
  t.deepEqual(parsePoint('-180,90'), [-180, 90])
})

test('datetime selects instants, days and periods', t => {
  const kinds = { at: 'timestamp', until: 'timestamp', day: 'date' }
  const instant = { at: '2024-02-29T23:59:59.5Z', day: '2024-02-29' }
  const period = { start: 'at', end: 'until' }
  const rows = [
    [
      { start: 'at' },
      instant,
      [
        '2024-02-29',
        '2024-03-01T00:59:59.5+01:00',
        '2024-03-01T00:59:59.5 01:00',
        '/2024-02-29',
        '2024-02-29T12:00:00Z/2024-02-29'
      ],
      true
    ],
    [{ start: 'at' }, instant, ['2024-03-01', '2024-02-29T23:59:59Z', '2024-03-01/..', '../2024-02-28'], false],
    [{ start: 'day' }, instant, ['2024-02-29T12:00:00Z', '2024-02-29/9999-12-31'], true],
    [{ start: 'day' }, instant, ['2024-02-28T23:59:59Z', '2024-03-01T00:00:00Z/'], false],
    [period, { ...instant, until: '2024-04-01T00:00:00Z' }, ['2024-03-15', '2024-04-01T00:00:00Z/..'], true],
    [period, { ...instant, until: '2024-04-01T00:00:00Z' }, ['2024-04-02', '2024-02-28'], false],
    [period, instant, ['2030-01-01'], true],
    [{ start: 'at' }, {}, ['2030-01-01'], true]
  ]
  for (const [time, properties, texts, expected] of rows) {
    const collection = collectionWith(kinds, { time })
    for (const text of texts)
      t.is(truthOf(datetimeFilter(text, collection), recordOf(null, properties), collection), expected, text)
  }
})

test('datetime is checked even where the collection has no time', t => {
  t.is(datetimeFilter('2024-01-01', collectionWith()), TRUE)
  for (const text of [
    '',
    '..',
    '../..',
    'today',
    '2023-02-29',
    '2024-01-01T24:00:00Z',
    '2024-01-01/2024-01-02/2024-01-03'
  ]) {
    t.throws(() => datetimeFilter(text, collectionWith()), refusal(/expected a date or timestamp/), text)
  }
  t.throws(() => datetimeFilter('2024-01-02/2024-01-01', collectionWith()), refusal(/ends before it starts/))
})

test("a property's value is read as the property's kind", t => {
  const collection = collectionWith({ zip: 'string', big: 'integer', open: 'boolean', day: 'date', mixed: 'any' })
  const record = recordOf(null, { zip: '01067', big: 9007199254740993n, open: false, day: '2024-02-29', mixed: 5 })
  const matches = pair => truthOf(propertyFilter(...pair.split('='), collection), record, collection) === true
  t.true(['zip=01067', 'big=9007199254740993', 'open=false', 'day=2024-02-29', 'mixed=5'].every(matches))
  t.false(['zip=1067', 'big=9007199254740992', 'open=TRUE', 'day=2024-03-01', 'mixed=five'].some(matches))
  t.throws(() => matches('big=many'), refusal(/"big".*expected a number/))
  t.throws(() => matches('toString=1'), refusal(/unknown property "toString"/))
})
