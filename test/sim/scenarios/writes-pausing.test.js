import test from 'ava'
import { sleep } from '../../../dist/runtime/clock.js'
import { Job } from '../../../dist/runtime/job.js'
import { simulate } from '../../../dist/sim/index.js'

// Work takes no simulated time, so a job never pauses by itself. Here every job pauses at every seventh chance, for
// long enough that queries, fills and changes come in between.
let chances = 0
let pauses = 0
Object.defineProperty(Job.prototype, 'isDue', { get: () => ++chances % 7 === 0 })
Job.prototype.pause = async function () {
  pauses++
  await sleep(this.clock, 0.3)
  this.check()
}

for (let seed = 1; seed <= Number(process.env.PAUSING_SEEDS ?? 1); seed++) {
  test.serial(`seed ${seed}: answers keep their bounds when reads, fills and changes pause half-way`, async t => {
    const before = pauses
    const { violations, details, replay } = await simulate('writes', { seed, durationMs: 15_000 })
    t.deepEqual(violations, [], replay)
    t.true(pauses - before > 100 && details.acknowledgedWrites > 50)
  })
}
