/** Keeps long geometry tests off the event loop. A test is tried at once, and deferred if it runs out of steps. */
import type { Job } from '../../runtime/job.js'
import type { FeatureRecord } from '../feature/record.js'
import { Deferral } from '../filter/deferral.js'
import type { SpatialExpression } from '../filter/expression.js'
import type { Box, Point } from './box.js'
import { EXHAUSTED, limitSteps } from './steps.js'
import { indexInTurns, lacksIndex } from './record-outline.js'

/** About two milliseconds. */
const MAX_STEPS = 100_000
/** A test this short is simply run again when its feature is tested again. A filter has at most a thousand. */
const TRIVIAL_STEPS = 500

/** A test or a measurement, as data that can be sent to another thread. */
export type GeometryQuestion =
  | SpatialExpression
  | { op: 'boxes'; boxes: readonly Box[] }
  | { op: 'near'; center: Point; radiusMeters: number }
  | { op: 'distance'; center: Point }

export type GeometryAnswer = boolean | number | null

/** Answers on another thread, within the job's limits. It returns `undefined` if it does not serve this job. */
export type Offload = (
  question: GeometryQuestion,
  record: FeatureRecord,
  job: Job
) => Promise<GeometryAnswer> | undefined

let offload: Offload | undefined
/** The feature that is being tested, and the steps that all tests have spent on it since the last pause. */
let current: FeatureRecord | undefined
let currentSteps = 0

/** Sets where the whole process sends its deferred tests. Until then, each runs on this thread in a turn of its own. */
export function setOffload(to: Offload | undefined): void {
  offload = to
}

/** Wraps `answer`, which answers the question, so that it throws a `Deferral` instead of taking long. */
export function deferring<Answer extends GeometryAnswer>(
  answer: (record: FeatureRecord) => Answer,
  question: GeometryQuestion
): (record: FeatureRecord) => Answer {
  let known: WeakMap<object, Map<number, Answer>> | undefined
  const remember = ({ pack, slot }: FeatureRecord, result: Answer): void => {
    known ??= new WeakMap()
    known.set(pack, (known.get(pack) ?? new Map<number, Answer>()).set(slot, result))
  }
  const finish = async (record: FeatureRecord, job: Job): Promise<void> => {
    if (lacksIndex(record)) return indexInTurns(record, job)
    const elsewhere = offload?.(question, record, job) as Promise<Answer> | undefined
    if (elsewhere === undefined) await job.pause()
    remember(record, elsewhere === undefined ? answer(record) : await elsewhere)
  }
  return record => {
    let result = known?.get(record.pack)?.get(record.slot)
    if (result !== undefined) return result
    // Many tests of one feature add up, though each is short enough. Those that are done are remembered.
    if (record === current && currentSteps > MAX_STEPS) {
      current = undefined
      throw new Deferral(job => job.pause())
    }
    let steps = MAX_STEPS
    limitSteps(steps)
    try {
      result = answer(record)
    } catch (error) {
      throw error === EXHAUSTED ? new Deferral(job => finish(record, job)) : error
    } finally {
      steps -= limitSteps(Infinity)
    }
    if (steps > TRIVIAL_STEPS) {
      remember(record, result)
      currentSteps = record === current ? currentSteps + steps : steps
      current = record
    }
    return result
  }
}
