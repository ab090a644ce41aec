import test from 'ava'
import fc from 'fast-check'
import { parseTarget, queryWith } from '../../../../dist/peer/http/server/target.js'
import { DiscoError } from '../../../../dist/runtime/errors.js'

const text = fc.string({
  unit: fc.oneof(fc.constantFrom(...'%+&=?/# '), fc.string({ unit: 'binary', minLength: 1, maxLength: 1 }))
})

test('a query reads back as URLSearchParams wrote it, and a next link changes one parameter', t => {
  fc.assert(
    fc.property(fc.uniqueArray(fc.tuple(text, text), { selector: ([name]) => name }), text, (pairs, after) => {
      const target = parseTarget(`/a?${new URLSearchParams(pairs)}`)
      t.deepEqual([...target.parameters], pairs)
      const next = queryWith(parseTarget(`/a?${queryWith(target, 'after', '1')}`), 'after', after)
      t.deepEqual([...new URLSearchParams(`?${next}`)], [...pairs, ['after', after]])
    }),
    { seed: 1, numRuns: 300 }
  )
})

test('any bytes are read or refused as invalid', t => {
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom(...'%+&=?/aC3\xc3\xa4\xff') }), url => {
      try {
        t.true(parseTarget(`/${url}`).segments.length > 0)
      } catch (error) {
        t.true(error instanceof DiscoError && error.kind === 'invalid')
      }
    }),
    { seed: 1, numRuns: 1000 }
  )
})
