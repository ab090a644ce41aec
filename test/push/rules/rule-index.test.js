import test from 'ava'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { intersectsBox } from '../../../dist/model/filter/expression.js'
import { relates } from '../../../dist/model/geometry/relate.js'
import { Layouts } from '../../../dist/model/grid/cells.js'
import { RuleIndex } from '../../../dist/push/rules/matching/rule-index.js'
import { compileRule } from '../../../dist/push/rules/rule.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { THINGS, point, thing } from '../watch-world.js'

const context = { dataset: 'test', layouts: new Layouts({ collections: [THINGS] }), relate: relates }
const itemOf = (filter, ids) => ({ rule: compileRule({ collection: 'things', filter, ids }, context) })
const cql = text => parseCql2Text(text, THINGS)
const recordOf = feature => packFeatures([feature], 'type')[0]

function visited(index, before, after) {
  const items = new Set()
  index.visit({ before, after }, item => items.add(item))
  return items
}

test('a change finds every rule that a scan finds, as rules come and go', t => {
  const random = seededRandom(6)
  const pick = list => list[Math.floor(random() * list.length)]
  // Round numbers put features on the borders of tiles and of rules.
  const degrees = () => pick([random() * 4 - 2, Math.floor(random() * 16) / 4 - 2])
  const box = () => {
    const [x, y, size] = [degrees(), degrees(), pick([0, 0.25, 1, 100 * random() ** 6])]
    return [x, y, x + size, Math.min(90, y + size * pick([0.1, 1]))]
  }
  const filter = () =>
    pick([
      () => intersectsBox(box()),
      () => ({ op: 'near', center: [degrees(), degrees()], radiusMeters: 200_000 * random() }),
      () => ({ op: 'instanceof', types: [pick(['vehicle', 'vehicle/bus', 'tram', 'vehi'])] }),
      () =>
        cql(
          pick([
            "route = '1'",
            'stock IN (0, 2)',
            'stock = 1.0',
            'stock > 1',
            "type = 'tram'",
            'route IS NULL',
            '2 = stock',
            'TRUE',
            'FALSE'
          ])
        ),
      () => ({ op: pick(['and', 'or']), args: [filter(), filter()] }),
      () => ({ op: 'not', arg: filter() })
    ])()
  const record = id =>
    random() < 0.1
      ? null
      : recordOf({
          id,
          geometry: pick([
            null,
            point(degrees(), degrees()),
            point(degrees(), degrees()),
            {
              type: 'LineString',
              coordinates: [
                [degrees(), degrees()],
                [degrees(), degrees()]
              ]
            }
          ]),
          properties: {
            type: pick(['vehicle/bus', 'vehicle/bus/long', 'tram', null]),
            route: pick(['1', '2', null]),
            stock: pick([0, 1, 2])
          }
        })
  const index = new RuleIndex()
  const items = []
  let matches = 0
  for (let step = 0; step < 1200; step++) {
    if (random() < 0.6) index.add(items[items.push(itemOf(filter(), random() < 0.1 ? ['1', 'a'] : undefined)) - 1])
    else if (items.length > 0) index.delete(items.splice(Math.floor(random() * items.length), 1)[0])
    const id = pick([1, 2, 'a'])
    const sides = [record(id), record(id)]
    const found = visited(index, ...sides)
    const touched = items.filter(({ rule }) => sides.some(side => side !== null && rule.matches(side)))
    matches += touched.length
    if (!touched.every(item => found.has(item)) || ![...found].every(item => items.includes(item)))
      return t.fail(`step ${step}`)
  }
  t.true(matches > 10_000)
})

test('a change costs the rules near it or keyed to it, not all of them', t => {
  const index = new RuleIndex()
  for (let i = 0; i < 1000; i++) {
    index.add(itemOf(intersectsBox([i / 100, 0, i / 100 + 0.005, 0.005])))
    index.add(itemOf(cql(`route = '${i}' AND stock < 500`)))
    index.add(itemOf({ op: 'instanceof', types: [`kind${i}`] }))
    index.add(itemOf(cql('stock < 500'), [String(i)]))
  }
  const [before, after] = [0.001, 0.002].map(x => recordOf(thing(7, x, 0.001, { route: '7', type: 'kind7/sub' })))
  t.is(visited(index, before, after).size, 4)
})
