// `properties=`. It cuts the features' text, since parsing would be slow and would round a long decimal.
import { type Steps, atOnce } from '../../../runtime/steps.js'
import { type Pack, Runs } from '../../../model/feature/pack.js'
import { STEP_BYTES } from '../server/steps.js'
import { type FeatureList, copyInSteps } from './feature-list.js'
import { type MemberIndex, MemberScanner, keptMemberIndex } from './member-index.js'

/** How many numbers of an index are read in one step. */
const STEP_NUMBERS = 64 * 1024
const NO_ENVELOPES = new Float64Array()

/** The features with only the named properties. */
export function* chooseProperties(runs: Runs, names: ReadonlySet<string>): Steps<FeatureList> {
  const { packs, bounds } = runs
  const list = new CutFeatures(runs)
  const scanner = new MemberScanner()
  const choices = new Map<MemberIndex['names'], boolean[]>()
  let numbersRead = 0
  for (let i = 0; i < packs.length; i++) {
    const pack = packs[i]
    const end = bounds[2 * i + 1]
    const index = keptMemberIndex(pack) ?? (yield* scanner.index(pack, bounds[2 * i], end))
    const isChosen = choices.get(index.names) ?? []
    if (isChosen.length === 0) choices.set(index.names, isChosen)
    // Short-lived indexes share one list of names, which grows.
    while (isChosen.length < index.names.length) {
      const name = index.names[isChosen.length]
      isChosen.push(name !== undefined && names.has(name))
    }
    for (let slot = bounds[2 * i]; slot < end; slot++) {
      if ((numbersRead += list.add(pack, slot, index, isChosen)) < STEP_NUMBERS) continue
      numbersRead = 0
      yield
    }
    list.endRun()
  }
  return list
}

/** One feature's GeoJSON with only the named properties. */
export function withOnly(json: Uint8Array, names: ReadonlySet<string>): Uint8Array {
  const runs = new Runs()
  runs.add({ bytes: json, offsets: Uint32Array.of(0, json.length), envelopes: NO_ENVELOPES }, 0, 1)
  const list = atOnce(chooseProperties(runs, names))
  const cut = Buffer.allocUnsafe(list.byteLength)
  atOnce(list.copyTo(cut, 0))
  return cut
}

/** Features as the pieces of their packs that are left. Pieces that touch are one, even across features. */
class CutFeatures implements FeatureList {
  byteLength = 0
  readonly lengths: number[] = []
  /** The start and end of each piece in its pack. */
  private readonly pieces: number[] = []
  /** For each run, where its pieces end. */
  private readonly runEnds: number[] = []
  /** Where the last piece of this run ends. */
  private end = -1

  constructor(readonly runs: Runs) {}

  /** Returns how much of the index it read. */
  add({ offsets }: Pack, slot: number, { firstSlot, starts, numbers }: MemberIndex, isChosen: boolean[]): number {
    const before = this.byteLength
    const first = starts[slot - firstSlot]
    const last = starts[slot - firstSlot + 1]
    let at = offsets[slot]
    /** The comma after the last member kept, which is wanted only if another is kept. */
    let comma = -1
    for (let i = first, place = -1; i < last;) {
      let part = numbers[i++]
      for (let shift = 7; numbers[i - 1] > 127; shift += 7) part += (numbers[i++] - 1) << shift
      const isHead = place < 0
      place = part & 1 ? numbers[i++] : place + 1
      if (part & 1) for (let shift = 7; numbers[i - 1] > 127; shift += 7) place += (numbers[i++] - 1) << shift
      const end = at + (part >>> 1)
      if (isHead) {
        this.keep(at, end)
      } else if (isChosen[place]) {
        if (comma >= 0) this.keep(comma, comma + 1)
        this.keep(at, (comma = end - 1))
      }
      at = end
    }
    // From the brace that closes the properties.
    this.keep(first === last ? at : at - 1, offsets[slot + 1])
    this.lengths.push(this.byteLength - before)
    return 1 + last - first
  }

  endRun(): void {
    this.runEnds.push(this.pieces.length)
    this.end = -1
  }

  *copyTo(target: Uint8Array, offset: number): Steps {
    const { pieces, runEnds } = this
    const end = offset + this.byteLength
    let copied = 0
    for (let run = 0, i = 0; run < runEnds.length; run++) {
      const { bytes } = this.runs.packs[run]
      while (i < runEnds[run]) {
        // As many pieces as there is room for, with what lies between them.
        const limit = pieces[i] + Math.min(STEP_BYTES, end - offset)
        let last = i
        while (last + 2 < runEnds[run] && pieces[last + 3] <= limit) last += 2
        const span = bytes.subarray(pieces[i], pieces[last + 1])
        if (span.length <= STEP_BYTES) target.set(span, offset)
        else yield* copyInSteps(span, target, offset)
        offset = closeGaps(target, offset, pieces, i, last)
        i = last + 2
        if ((copied += span.length) < STEP_BYTES) continue
        copied = 0
        yield
      }
    }
  }

  private keep(from: number, to: number): void {
    if (from === this.end) this.pieces[this.pieces.length - 1] = to
    else this.pieces.push(from, to)
    this.end = to
    this.byteLength += to - from
  }
}

/**
 * Moves together the pieces `first` to `last`, which stand from `offset` on as they do in their pack. Returns their
 * end. This is much quicker than copying each from the pack, which needs a view to be made.
 */
function closeGaps(target: Uint8Array, offset: number, pieces: number[], first: number, last: number): number {
  const shift = offset - pieces[first]
  offset += pieces[first + 1] - pieces[first]
  for (let i = first + 2; i <= last; i += 2) {
    target.copyWithin(offset, pieces[i] + shift, pieces[i + 1] + shift)
    offset += pieces[i + 1] - pieces[i]
  }
  return offset
}
