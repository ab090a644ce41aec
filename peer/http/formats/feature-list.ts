import type { Steps } from '../../../runtime/steps.js'
import type { Runs } from '../../../model/feature/pack.js'
import { STEP_BYTES } from '../server/steps.js'

/** The GeoJSON of an answer's features, each with a comma after it. It is measured before anything is copied. */
export interface FeatureList {
  /** The features as they are stored. */
  readonly runs: Runs
  readonly byteLength: number
  /** Each feature's bytes, if properties are left out. What comes before its properties is still as stored. */
  readonly lengths?: readonly number[]
  copyTo: (target: Uint8Array, offset: number) => Steps
}

/** Copying takes a fraction of the time of the other work that `STEP_BYTES` measures. */
const COPY_STEP_BYTES = 4 * STEP_BYTES

/** Features with all their properties. */
export class WholeFeatures implements FeatureList {
  readonly byteLength: number

  constructor(readonly runs: Runs) {
    this.byteLength = runs.byteLength
  }

  *copyTo(target: Uint8Array, offset: number): Steps {
    const { packs, bounds } = this.runs
    if (this.byteLength <= COPY_STEP_BYTES) return void this.runs.copyTo(target, offset)
    for (let i = 0; i < packs.length; i++) {
      const { bytes, offsets } = packs[i]
      const run = bytes.subarray(offsets[bounds[2 * i]], offsets[bounds[2 * i + 1]])
      yield* copyInSteps(run, target, offset)
      offset += run.length
    }
  }
}

/** Yields each time it has filled the target up to a multiple of a step, so short copies add up. */
export function* copyInSteps(source: Uint8Array, target: Uint8Array, offset: number): Steps {
  for (let at = 0; at < source.length;) {
    const room = COPY_STEP_BYTES - ((offset + at) % COPY_STEP_BYTES)
    target.set(source.subarray(at, at + room), offset + at)
    if ((at += room) <= source.length) yield
  }
}
