import test from 'ava'
import fc from 'fast-check'
import { hashesFromBytes, hashesToBytes } from '../../../dist/model/feature/version.js'
import { compareShortly, shortenComparison } from '../../../dist/wire/messages/short-versions.js'

/** Few starts, so that they often collide. */
const versions = fc.uniqueArray(
  fc
    .tuple(fc.integer({ min: 0, max: 40 }), fc.integer({ min: 0, max: 2 }))
    .map(([start, end]) => (start * 400_009).toString(16).padStart(6, '0') + String(end).repeat(10)),
  { maxLength: 12 }
)

test("short versions complete to the peer's list or are given up, whatever collides or changes", async t => {
  const outcomes = new Set()
  await fc.assert(
    fc.asyncProperty(versions, versions, versions, fc.boolean(), async (first, later, others, changes) => {
      const ask = async ({ places }) =>
        shortenComparison({ versions: hashesToBytes(changes && places.length > 0 ? later : first) }, places)
      const held = [...new Set([...first.slice(2), ...others])]
      const comparison = await compareShortly(ask, {}, held)
      outcomes.add(comparison === undefined)
      if (comparison !== undefined) t.deepEqual(hashesFromBytes(comparison.versions), first.toSorted())
      if (!changes)
        t.truthy(
          await compareShortly(
            ask,
            {},
            first.slice(2).filter(a => first.every(b => a === b || a.slice(0, 6) !== b.slice(0, 6)))
          )
        )
    }),
    { seed: 1, numRuns: 300 }
  )
  t.is(outcomes.size, 2)
})
