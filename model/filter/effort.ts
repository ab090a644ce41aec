import { type Steps, atOnce } from '../../runtime/steps.js'
import type { Pack, PackSlot } from '../feature/pack.js'
import { Deferral } from './deferral.js'

/** Work on a text up to this long is too little to count, even a thousand times over. */
export const SHORT_TEXT = 128
/** The work that one test of a feature may do, in characters read: a millisecond or two. */
const MAX_COST = 200_000

/**
 * Counts the work that a filter does on one feature's long texts, and defers what is too much. Each result is kept
 * until the feature's test ends, so a test that starts again after a deferral gets further than the last.
 */
export class Effort {
  private cost = 0
  /** By feature, since the jobs that share a matcher may each have paused on another. */
  private results: WeakMap<Pack, Map<number, Map<object, unknown>>> | undefined

  constructor(private readonly mayDefer: boolean) {}

  /** The result of `steps`. `key` stands for that part of the filter, which is worked out once for the feature. */
  run<Result>({ pack, slot }: PackSlot, key: object, cost: number, steps: Steps<Result>): Result {
    const slots = (this.results ??= new WeakMap()).get(pack) ?? new Map<number, Map<object, unknown>>()
    const results = slots.get(slot) ?? new Map<object, unknown>()
    if (results.has(key)) return results.get(key) as Result
    this.results.set(pack, slots.set(slot, results))
    if ((this.cost += cost) > MAX_COST && this.mayDefer) {
      this.cost = 0
      throw new Deferral(async job => {
        let step = steps.next()
        for (; step.done !== true; step = steps.next()) if (job.isDue) await job.pause()
        results.set(key, step.value)
      })
    }
    const result = atOnce(steps)
    results.set(key, result)
    return result
  }

  /** Call it when a feature's test has given its answer. */
  end({ pack, slot }: PackSlot): void {
    if (this.results === undefined) return
    this.cost = 0
    this.results.get(pack)?.delete(slot)
  }
}
