import type { Position } from '../../../model/change/change.js'
import type { FeatureId } from '../../../model/feature/feature.js'
import type { Job } from '../../../runtime/job.js'
import type { LimitCounter } from '../../../runtime/limit-counter.js'
import { APART, type EnvelopeTest } from '../../envelope-test.js'
import { endOfLog, readLog } from '../change-log.js'
import type { Sqlite } from '../sqlite.js'
import type { SortedIds } from './sorted-ids.js'

const MAX_FILTERS = 64
const MAX_IDS = 1_000_000
/** Each stretch of the log adds a run of ids. Past this many, the candidates are gathered afresh. */
const MAX_RUNS = 1024

/** What the later pages of one filter have in common. */
export interface Paging {
  /** How many rows their scans in id order have passed. */
  scannedRows: number
  /** The filter has more candidates than this. */
  fewestCandidates: number
  /** `ids` holds every candidate at every position from `since` to `until`. */
  sorted?: { ids: SortedIds; since: Position; until: Position }
}

/**
 * The candidates of the filters that are being paged through, in id order. Without them, every page of an export would
 * search and sort its whole region again. The change log keeps them a superset of the matches.
 */
export class PagingMemo {
  /** The least recently used first. */
  private readonly filters = new Map<string, Paging>()

  /** `collections` are in the order of their tables. */
  constructor(
    private readonly collections: readonly string[],
    private readonly limits: LimitCounter
  ) {}

  of(collection: string, filterKey: string): Paging {
    const { filters } = this
    const key = JSON.stringify([collection, filterKey])
    const paging = filters.get(key) ?? { scannedRows: 0, fewestCandidates: 0 }
    filters.delete(key)
    filters.set(key, paging)
    let idCount = [...filters.values()].reduce((sum, { sorted }) => sum + (sorted?.ids.size ?? 0), 0)
    for (const [oldest, { sorted }] of filters) {
      if (filters.size <= MAX_FILTERS && idCount <= MAX_IDS) break
      this.limits.reached('storePagedFilters')
      filters.delete(oldest)
      idCount -= sorted?.ids.size ?? 0
    }
    return paging
  }

  /** The remembered candidates, if they can be brought up to the state that `sqlite` reads. */
  async currentIds(
    { sorted }: Paging,
    sqlite: Sqlite,
    collection: string,
    test: EnvelopeTest,
    job: Job
  ): Promise<SortedIds | undefined> {
    const position = endOfLog(sqlite)
    if (sorted === undefined || position < sorted.since) return undefined
    while (sorted.until < position) {
      const page = await readLog(sqlite, sorted.until, this.collections, job)
      if (page.isBehind || sorted.ids.runCount > MAX_RUNS) return undefined
      const arrivals: FeatureId[] = []
      for (const change of page.changes) {
        if (job.isDue) await job.pause()
        if (change.collection !== collection || !('after' in change)) continue
        const envelope = change.after?.envelope ?? null
        if (envelope !== null && test(envelope) !== APART) arrivals.push(change.id)
      }
      sorted.ids.add(arrivals)
      sorted.until = Math.max(sorted.until, page.position)
    }
    return sorted.ids
  }
}
