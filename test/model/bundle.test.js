import { readFileSync } from 'node:fs'
import test from 'ava'

/** The packages that a built module loads, directly or through others. */
function packagesOf(name) {
  const files = new Set([new URL(`../../dist/model/${name}.js`, import.meta.url).href])
  const packages = new Set()
  for (const file of files) {
    for (const [, target] of readFileSync(new URL(file), 'utf8').matchAll(/^(?:import|export) [^;]* from '(.+)'/gm)) {
      if (target.startsWith('.')) files.add(new URL(target, file).href)
      else packages.add(target.split('/', target.startsWith('@') ? 2 : 1).join('/'))
    }
  }
  return [...packages]
}

test('what a browser needs of the model loads neither jsts nor the whole of Turf', t => {
  const entries = [
    'filter/evaluate',
    'filter/terms',
    'filter/expression-codec',
    'grid/grid',
    'feature/record',
    'query/nearest',
    'filter/query-parameters',
    'filter/cql2/text',
    'filter/cql2/json'
  ]
  t.deepEqual([...new Set(entries.flatMap(packagesOf))].sort(), ['@turf/distance', 'flatbush', 'robust-predicates'])
  t.true(packagesOf('geometry/relate').includes('jsts'))
})
