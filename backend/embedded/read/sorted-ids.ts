import { type FeatureId, compareIds } from '../../../model/feature/feature.js'
import { Heap } from '../../../runtime/heap.js'

/** A set of ids, kept as short sorted runs that are merged as they are read, so that no step sorts them all. */
export class SortedIds {
  /** An id that was added twice counts twice. */
  size = 0
  private readonly runs: FeatureId[][] = []

  get runCount(): number {
    return this.runs.length
  }

  add(ids: FeatureId[]): void {
    this.size += ids.length
    if (ids.length > 0) this.runs.push(ids.sort(compareIds))
  }

  /** The ids after one, ascending, each once. */
  *after(after: FeatureId | undefined): Generator<FeatureId> {
    const heads = new Heap<{ run: FeatureId[]; at: number }>((a, b) => compareIds(a.run[a.at], b.run[b.at]) < 0)
    for (const run of this.runs) {
      const at = after === undefined ? 0 : firstAbove(run, after)
      if (at < run.length) heads.push({ run, at })
    }
    let last: FeatureId | undefined
    for (let head; (head = heads.pop()) !== undefined;) {
      const id = head.run[head.at]
      if (++head.at < head.run.length) heads.push(head)
      if (id !== last) yield (last = id)
    }
  }
}

function firstAbove(run: readonly FeatureId[], id: FeatureId): number {
  let [low, high] = [0, run.length]
  while (low < high) {
    const middle = (low + high) >> 1
    if (compareIds(run[middle], id) > 0) high = middle
    else low = middle + 1
  }
  return low
}
