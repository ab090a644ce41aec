import { execFileSync } from 'node:child_process'
import { readFileSync, readdirSync } from 'node:fs'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { parseCql2Json } from '../../../dist/model/filter/cql2/json.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { compileFilter } from '../../../dist/model/filter/evaluate.js'
import { decodeExpression, encodeExpression } from '../../../dist/model/filter/expression-codec.js'
import { relates } from '../../../dist/model/geometry/relate.js'
import { collectionWith } from '../../support/filters.js'
import { hasGdal, hasSharedData, sharedData, testNeeding } from '../../support/needs.js'

const read = path => readFileSync(sharedData(`cql2/${path}`), 'utf8')

function loadLayer(name) {
  const options = [
    '-f',
    'GeoJSON',
    '-lco',
    'SIGNIFICANT_FIGURES=17',
    '/vsistdout/',
    sharedData('cql2/ne110m4cql2.gpkg'),
    name
  ]
  const { features } = JSON.parse(
    execFileSync('ogr2ogr', options, { maxBuffer: 2 ** 26, stdio: ['ignore', 'pipe', 'ignore'] })
  )
  const kinds = Object.entries(JSON.parse(read(`queryables/${name}.json`)).properties)
    .filter(([property]) => property !== 'geom')
    .map(([property, { type, format }]) => [property, format === 'date-time' ? 'timestamp' : (format ?? type)])
  return {
    collection: collectionWith(Object.fromEntries(kinds)),
    records: packFeatures(
      features.map((feature, id) => ({ ...feature, id })),
      'type'
    )
  }
}

testNeeding({ 'shared data': hasSharedData, GDAL: hasGdal })(
  "all 351 rows of the standard's test suite count right",
  t => {
    const cases = JSON.parse(read('cases.json'))
    const layers = new Map([...new Set(cases.map(row => row.collection))].map(name => [name, loadLayer(name)]))
    t.is(cases.length, 351)
    for (const { collection: name, filter, expected, recomputed } of cases) {
      const { collection, records } = layers.get(name)
      const expression = decodeExpression(encodeExpression(parseCql2Text(filter, collection)))
      t.is(records.filter(compileFilter(expression, collection, relates)).length, recomputed ?? expected, filter)
    }
  }
)

testNeeding({ 'shared data': hasSharedData })("the standard's examples mean the same as text and as JSON", t => {
  const refused = []
  for (const file of readdirSync(sharedData('cql2/examples/text'))) {
    const text = read(`examples/text/${file}`)
    const json = read(`examples/json/${file.replace(/(-alt\d+)?\.txt$/, '.json')}`)
    const geometryName = /\b(road|footprint|location)\b/.exec(text)?.[1] ?? 'geometry'
    const collection = collectionWith({}, { geometryName, hasUnlistedProperties: true })
    if (/\b(A_[A-Z]+|avg|Buffer|Foo|Bar)\(/.test(text)) {
      t.throws(() => parseCql2Text(text, collection), { message: /not supported/ }, file)
      t.throws(() => parseCql2Json(json, collection), { message: /not supported/ }, file)
      refused.push(file)
    } else {
      t.deepEqual(parseCql2Text(text, collection), parseCql2Json(json, collection), file)
    }
  }
  t.is(refused.length, 10)
})
