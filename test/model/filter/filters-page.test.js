import { readFileSync } from 'node:fs'
import test from 'ava'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { FILTER_LIMITS } from '../../../dist/model/filter/limits.js'
import { collectionWith } from '../../support/filters.js'

const page = readFileSync(new URL('../../../docs/reference/filters.md', import.meta.url), 'utf8')

test('docs/reference/filters.md states the limits in force', t => {
  const stated = [...page.split('## Limits')[1].matchAll(/\| ([\d,]+) \|/g)].map(([, figure]) =>
    Number(figure.replaceAll(',', ''))
  )
  t.deepEqual(stated, Object.values(FILTER_LIMITS))
})

test('docs/reference/filters.md quotes real errors', t => {
  const collection = collectionWith({ name: 'string', levels: 'integer' }, { id: 'city' })
  const rows = [...page.matchAll(/^\| `(.+)` \| `(filter, at .+)` \|$/gm)]
  t.is(rows.length, 3)
  for (const [, filter, message] of rows) t.throws(() => parseCql2Text(filter, collection), { message })
})
