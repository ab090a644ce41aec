import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { Deferral, filterInTurns } from '../../../dist/model/filter/deferral.js'
import { atOnce } from '../../../dist/runtime/steps.js'
import { compileFilter } from '../../../dist/model/filter/evaluate.js'
import { LikePattern } from '../../../dist/model/filter/predicates/like.js'
import { foldAccents, foldCase, foldInSteps } from '../../../dist/model/filter/predicates/text.js'
import { checkProperty, collectionWith, recordOf } from '../../support/filters.js'

const collection = collectionWith({ a: 'string', b: 'string' })
const compile = (text, mayDefer) => compileFilter(parseCql2Text(text, collection), collection, undefined, { mayDefer })
const textOf = (units, maxLength) => fc.string({ unit: fc.constantFrom(...units), maxLength, size: 'max' })

/** A job whose turn is always over. */
function busyJob() {
  const job = { isDue: true, pauses: 0, pause: async () => void job.pauses++ }
  return job
}

test('folding a chunk at a time gives what folding the whole gives', t => {
  const units = [...'aΣßİıÉø각😀\u0301\u0323\u1100\u1161\u11a8\u093e\u{1d165}']
  checkProperty(t, 300, [textOf(units, 90), fc.integer({ min: 4040, max: 4100 })], (tail, length) => {
    const text = 'É'.repeat(length) + tail
    for (const fold of [foldCase, foldAccents]) assert.ok(atOnce(foldInSteps(text, fold)) === fold(text))
  })
})

test('a character of Latin-1 folds alone as it does beside any other', t => {
  for (let code = 0; code < 256; code++) {
    const text = String.fromCharCode(code)
    for (const fold of [foldCase, foldAccents]) t.is(`${fold(text)}字`, fold(`${text}字`))
  }
})

test('LIKE agrees with a regular expression, whether it searches for parts or runs its automaton', t => {
  const units = ['a', 'a', 'b', '😀', '\ud83d', '\ude00']
  checkProperty(t, 5000, [textOf([...units, '%', '%', '%', '_'], 5), textOf(units, 5)], (pattern, text) => {
    const expected = new RegExp(`^${pattern.replaceAll('%', '.*').replaceAll('_', '.')}$`, 'u').test(text)
    const like = new LikePattern(pattern)
    assert.deepEqual([like.matches(text), atOnce(like.steps(text))], [expected, expected])
  })
})

test('tests on a very long text are deferred, and done in many steps', async t => {
  const long = 'Straße É '.repeat(40_000)
  const records = ['yes', 'no'].map(end => recordOf(null, { a: long + end, b: `${long}p` }))
  const misses = Array.from({ length: 10 }, (_, i) => `ACCENTI(CASEI(a)) LIKE '%x${i}%' OR`).join(' ')
  for (const filter of [`${misses} ACCENTI(CASEI(a)) LIKE 'strasse e%y_s'`, 'a > b', "a BETWEEN b AND 'T'"]) {
    t.deepEqual(records.map(compile(filter, false)), [true, false])
    const matches = compile(filter, true)
    t.throws(() => matches(records[0]), { instanceOf: Deferral })
    // Two jobs share the matcher, and each pauses on another feature.
    const job = busyJob()
    const found = await Promise.all(records.map(record => filterInTurns([record], matches, job)))
    t.deepEqual(
      found.map(some => some.length),
      [1, 0]
    )
    t.true(job.pauses > 100)
  }
})

test('a value is folded once for all the tests on it', t => {
  const matches = compile(Array.from({ length: 200 }, (_, i) => `ACCENTI(CASEI(a)) LIKE '%${i}%'`).join(' OR '), false)
  const { normalize } = String.prototype
  let calls = 0
  String.prototype.normalize = function (form) {
    calls += Number(form === 'NFD')
    return normalize.call(this, form)
  }
  const isMatch = matches(recordOf(null, { a: 'Ἀθῆναι' }))
  String.prototype.normalize = normalize
  t.deepEqual([isMatch, calls], [false, 1])
})
