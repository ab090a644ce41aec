import test from 'ava'
import fc from 'fast-check'
import { zoneFromWire, zoneToWire } from '../../../dist/overlay/membership/peer-record.js'
import { yieldTo } from '../../../dist/overlay/zones/conflicts.js'
import { gapsAround, vacantZoneAt } from '../../../dist/overlay/zones/gaps.js'
import { medianSplit } from '../../../dist/overlay/zones/split.js'
import { Zone, spotAt } from '../../../dist/overlay/zones/zone.js'
import { seededRandom } from '../../../dist/runtime/random.js'

/** The zones after some more splits, on whole degrees so that borders often line up. */
function splitFurther(zones, count, random) {
  const leaves = [...zones]
  for (let i = 0; i < count; i++) {
    const index = Math.floor(random() * leaves.length)
    const axis = random() < 0.5 ? 0 : 1
    const [low, high] = [leaves[index].box[axis], leaves[index].box[axis + 2]]
    if (high - low >= 2)
      leaves.splice(
        index,
        1,
        ...leaves[index].split(axis, low + 1 + Math.floor(random() * (high - low - 1)), Math.floor(random() * 20))
      )
  }
  return leaves
}

function forTilings(check) {
  fc.assert(
    fc.property(fc.integer(), fc.integer({ min: 1, max: 25 }), (seed, count) => {
      const random = seededRandom(seed)
      check(splitFurther([new Zone([], 0)], count, random), random)
    }),
    { seed: 1, numRuns: 150 }
  )
}

test('exactly one zone holds any place, on borders, poles and the antimeridian too', t => {
  forTilings(zones => {
    const corners = zones.flatMap(({ box }) => [
      [box[0], box[1]],
      [box[2], box[3]]
    ])
    t.true(corners.every(point => zones.filter(zone => zone.holds(spotAt(point))).length === 1))
  })
})

test('greedy steps between neighbours always reach the owner', t => {
  forTilings((zones, random) => {
    const spot = spotAt([Math.round(360 * random() - 180), Math.round(180 * random() - 90)])
    t.true(
      zones.every(
        zone =>
          zone.holds(spot) || zones.some(other => other.touches(zone) && other.distanceTo(spot) < zone.distanceTo(spot))
      )
    )
  })
})

test('a missing zone shows as a gap to just its neighbours, and is found again whole', t => {
  forTilings((zones, random) => {
    const lost = zones[Math.floor(random() * zones.length)]
    const rest = zones.filter(zone => zone !== lost)
    for (const zone of rest) {
      const gaps = gapsAround(zone, rest)
      t.is(gaps.length > 0, zone.touches(lost))
      for (const spot of gaps) t.deepEqual(vacantZoneAt(spot, rest, 0).box, lost.box)
    }
  })
})

test('two peers that each apply the rule to clashing claims end up apart, and not both with nothing', t => {
  forTilings((shared, random) => {
    const [ours, theirs] = [0, 1].map(() => splitFurther(shared, 12, random))
    for (const a of ours) {
      for (const b of theirs.filter(zone => zone.overlaps(a))) {
        const [keptA, keptB] = [yieldTo(a, b, true, 99), yieldTo(b, a, false, 99)]
        t.true(keptA.length + keptB.length > 0 && keptA.every(zone => keptB.every(other => !zone.overlaps(other))))
      }
    }
  })
})

test('a zone survives the wire, and a cut outside its zone does not', t => {
  forTilings(zones => t.deepEqual(zoneFromWire(zoneToWire(zones[0])), zones[0]))
  t.throws(() => zoneFromWire({ cuts: [0, 10, 0, 0, 20, 0], sinceMs: 0 }), { message: /misses its zone/ })
})

test('a split divides the weight, not the area', t => {
  const weights = [1, 1, 1, 1, 4].map((weight, i) => ({ center: [6 + i / 100, 50], weight }))
  const { axis, at } = medianSplit(new Zone([], 0), weights)
  t.true(axis === 0 && at > 6.03 && at < 6.04)
  t.is(medianSplit(new Zone([], 0), weights.slice(0, 1)), undefined)
})
