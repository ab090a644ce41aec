import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { Heap } from '../../dist/runtime/heap.js'
import { checkProperty } from '../support/filters.js'

test('any mix of pushes and pops gives what a sorted list gives', t => {
  const steps = fc.array(fc.option(fc.nat(20), { nil: 'pop', freq: 3 }), { maxLength: 100, size: 'max' })
  checkProperty(t, 300, [steps], steps => {
    const heap = new Heap((a, b) => a < b)
    const list = []
    for (const step of [...steps, ...steps.map(() => 'pop')]) {
      if (step === 'pop') {
        assert.equal(heap.pop(), list.sort((a, b) => a - b).shift())
      } else {
        heap.push(step)
        list.push(step)
      }
      assert.equal(heap.size, list.length)
    }
  })
})
