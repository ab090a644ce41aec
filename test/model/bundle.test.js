import { readFileSync } from 'node:fs'
import test from 'ava'

/** The packages that a built module loads, directly or through others. */
function packagesOf (name) {
  const files = new Set([new URL(`../../dist/model/${name}.js`, import.meta.url).href])
  const packages = new Set()
  for (const file of files) {
    for (const [, target] of readFileSync(new URL(file), 'utf8').matchAll(/^(?:import|export) .* from '(.+)'/gm)) {
      if (target.startsWith('.')) files.add(new URL(target, file).href)
      else packages.add(target.split('/')[0])
    }
  }
  return [...packages]
}

test('what a browser needs of the model does not load jsts', t => {
  const entries = ['evaluate-core', 'terms', 'expression-codec', 'grid', 'record', 'nearest', 'query-parameters', 'cql2/text', 'cql2/json']
  t.deepEqual([...new Set(entries.flatMap(packagesOf))].sort(), ['robust-predicates'])
  t.true(packagesOf('evaluate').includes('jsts'))
})
