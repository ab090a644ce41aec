import type { CellChange } from '../../model/change/cell-feed.js'
import { type Change, isReset } from '../../model/change/change.js'
import { FeatureRecord } from '../../model/feature/record.js'
import { indexInTurns, lacksIndex } from '../../model/geometry/record-outline.js'
import type { Job } from '../../runtime/job.js'

/** Routing and applying a change test its geometry without a pause. With the index made here first, that is quick. */
export async function indexLargeFeatures(changes: ReadonlyArray<Change | CellChange>, job: Job): Promise<void> {
  for (const change of changes) {
    if (isReset(change)) continue
    for (const record of ['before' in change ? change.before : null, change.after])
      if (record instanceof FeatureRecord && lacksIndex(record)) await indexInTurns(record, job)
  }
}
