import type { FeatureRecord } from '../../../model/feature/record.js'
import { filterInTurns } from '../../../model/filter/deferral.js'
import { Ruler } from '../../../model/geometry/sphere.js'
import { NearestSoFar } from '../../../model/query/nearest.js'
import type { NearestQuery } from '../../../model/query/source.js'
import { Heap } from '../../../runtime/heap.js'
import type { Job } from '../../../runtime/job.js'
import { ACROSS, APART, type Verdict, leastMetersTo } from '../../envelope-test.js'
import type { Prefilter } from './prefilter.js'
import { type Rows, atSlots } from './rows.js'
import type { Entry, RTree } from './rtree.js'

const MAX_BATCH_SLOTS = 1024

/**
 * Walks the R*Tree best first, and ends when all that is left lies further off than the furthest of the answer.
 * Features are read in batches, which grow while the filter turns them down.
 */
export async function searchNearest(
  tree: RTree,
  rows: Rows,
  query: NearestQuery,
  { envelopeTest, types, matches }: Prefilter,
  job: Job
): Promise<FeatureRecord[]> {
  if (query.count < 1) return []
  const best = new NearestSoFar(query)
  const ruler = new Ruler(query.center)
  const queue = new Heap<{ entry: Entry; meters: number; verdict: Verdict }>((a, b) => a.meters < b.meters)
  const enqueue = (entries: Entry[], verdict: Verdict): void => {
    for (const entry of entries) {
      const meters = leastMetersTo(ruler, entry.box)
      if (meters <= best.boundMeters) queue.push({ entry, meters, verdict })
    }
  }
  enqueue(tree.top(), ACROSS)
  for (let wanted = Math.min(query.count, MAX_BATCH_SLOTS); ; wanted = Math.min(2 * wanted, MAX_BATCH_SLOTS)) {
    const slots: number[] = []
    for (let next; slots.length < wanted && (next = queue.pop()) !== undefined && next.meters <= best.boundMeters;) {
      if (job.isDue) await job.pause()
      const { entry } = next
      const verdict = next.verdict === ACROSS ? envelopeTest(entry.box) : next.verdict
      if (verdict === APART) continue
      if (entry.height === 0) slots.push(entry.key)
      else enqueue(tree.below([entry]), verdict)
    }
    if (slots.length === 0) return best.records
    for await (const batch of rows.records(atSlots(slots), { where: types, wanted }, job))
      await best.offer(await filterInTurns(batch, matches, job), job)
  }
}
