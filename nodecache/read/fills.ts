import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { type CellContent, dealToCells } from '../../model/grid/cell-content.js'
import { type CellSource, type FetchOptions, MAX_FILL_FEATURES } from '../../model/grid/cell-source.js'
import { type Description, type Layout, groupCells } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { FreshnessRequirement, Watermark } from '../../model/query/freshness.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError, isOutOfReach } from '../../runtime/errors.js'
import { Job } from '../../runtime/job.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { FillLevels } from '../policy/fill-levels.js'
import type { FillPlan, Planner, WantedCell } from '../policy/planner.js'
import { recordsOf, sizeOf } from '../store/cell.js'

const MAX_FILLS = 1024
/**
 * A remainder that is expected to hold more is fetched in several calls. Half the limit leaves room for a poor
 * estimate.
 */
const CALL_FEATURES = MAX_FILL_FEATURES / 2

export interface Filled {
  contents: Map<CellKey, CellContent>
  watermark: Watermark
  /** The requirement of the query that began the fill. */
  requirement: FreshnessRequirement
}

interface Fill {
  layout: Layout
  wanted: Map<CellKey, TypeSet>
  filled: Promise<Filled>
  waiters: FillWaiters
}

interface Parts {
  source: CellSource
  planner: Planner
  clock: Clock
  limits: LimitCounter
  levels: FillLevels
  keep: (layout: Layout, key: CellKey, content: CellContent, watermark: Watermark) => void
  drop: (layout: Layout, key: CellKey) => void
}

/** Fetches remainders from the source. Concurrent misses of a cell share one fetch. */
export class Fills {
  private readonly inFlight = new Set<Fill>()

  constructor(private readonly parts: Parts) {}

  /** The cells that are neither cached nor covered by a fill in flight. */
  absent(layout: Layout, remainder: readonly WantedCell[], mayShare: boolean): WantedCell[] {
    const others = this.shareable(layout, mayShare)
    return remainder.filter(cell => cell.cached === undefined && !others.some(fill => covers(fill, cell)))
  }

  /**
   * For each cell, a fill that holds it: one in flight if `mayShare`, or else a new one. Contents are returned
   * directly, since a small cache may already have evicted them. A fill is withdrawn once no query waits for it.
   */
  async fetch(
    layout: Layout,
    remainder: readonly WantedCell[],
    fillPlan: FillPlan,
    options: FetchOptions,
    mayShare: boolean
  ): Promise<Filled[]> {
    const earlier = new Set(this.inFlight)
    const fills = this.assign(layout, remainder, fillPlan, options, this.shareable(layout, mayShare))
    try {
      return await Promise.all(fills.map(({ filled }) => filled))
    } catch (error) {
      // A fill that began earlier may have met an outage that was over when this query came, or been withdrawn.
      if (!(isOutOfReach(error) && options.unwanted?.aborted !== true && fills.some(fill => earlier.has(fill))))
        throw error
      const later = this.shareable(layout, mayShare).filter(fill => !earlier.has(fill))
      return Promise.all(this.assign(layout, remainder, fillPlan, options, later).map(({ filled }) => filled))
    }
  }

  private shareable(layout: Layout, mayShare: boolean): Fill[] {
    return mayShare ? [...this.inFlight].filter(fill => fill.layout === layout && !fill.waiters.abandoned.aborted) : []
  }

  private assign(
    layout: Layout,
    remainder: readonly WantedCell[],
    fillPlan: FillPlan,
    options: FetchOptions,
    others: readonly Fill[]
  ): Fill[] {
    const fills = remainder.map(cell => others.find(fill => covers(fill, cell)))
    const unshared = remainder.filter((_, i) => fills[i] === undefined)
    if (unshared.length > 0 && this.inFlight.size >= MAX_FILLS) {
      this.parts.limits.reached('fills')
      throw new DiscoError('unavailable', `${MAX_FILLS} fetches are already waiting for the back end.`)
    }
    const absent = unshared
      .filter(({ cached }) => cached === undefined)
      .map(cell => ({ ...cell, types: fillPlan.widerTypes ?? cell.types }))
    const held = unshared.filter(({ cached }) => cached !== undefined)
    const own = [
      ...splitIntoCalls(absent, ({ key }) => fillPlan.features?.get(key) ?? 0).map(cells =>
        this.start(layout, cells, { ...options, maxFeatures: fillPlan.maxFeatures }, fillPlan.isKept)
      ),
      ...splitIntoCalls(held, ({ cached }) => sizeOf(cached!)).map(cells => this.start(layout, cells, options))
    ]
    const assigned = remainder.map(({ key }, i) => fills[i] ?? own.find(({ wanted }) => wanted.has(key))!)
    FillWaiters.join(new Set(assigned.map(({ waiters }) => waiters)), options.unwanted)
    return assigned
  }

  private start(
    layout: Layout,
    cells: readonly WantedCell[],
    { requirement, deadlineMs, maxFeatures }: FetchOptions,
    isKept = true
  ): Fill {
    const { source, planner, levels, clock, keep, drop } = this.parts
    const wanted = new Map(cells.map(({ key, types, cached }) => [key, cached?.types ?? types]))
    const held = cells[0].cached && new Map(cells.map(({ key, cached }) => [key, recordsOf(cached!)]))
    const description: Description = { collection: layout.collection.id, groups: groupCells(wanted) }
    const waiters = new FillWaiters()
    const startedMs = clock.now()
    const filled = source
      .fetchCells(description, { held, requirement, deadlineMs, maxFeatures, unwanted: waiters.abandoned })
      .then(
        async ({ records, watermark }) => {
          const tookMs = clock.now() - startedMs
          // Changes that arrive during a pause are not lost: a cell asks for all since its watermark as it is stored.
          const job = new Job(clock)
          const contents = await dealToCells(records, description.groups, layout, job)
          planner.noteFill(layout, contents, records.length, tookMs)
          levels.noteFill(layout, contents)
          for (const [key, content] of isKept ? contents : []) {
            keep(layout, key, content, watermark)
            if (job.isDue) await job.pause()
          }
          return { contents, watermark, requirement }
        },
        (error: unknown) => {
          if (error instanceof DiscoError && error.kind === 'too-large') {
            planner.noteTooLarge(layout, wanted, maxFeatures ?? MAX_FILL_FEATURES)
            // Cells that have outgrown a fill can never be brought up to date.
            for (const key of held?.keys() ?? []) drop(layout, key)
          }
          throw error
        }
      )
      // A fill leaves `inFlight` only after its cells are stored, or a miss in between would fetch them again.
      .finally(() => this.inFlight.delete(fill))
    const fill: Fill = { layout, wanted, filled, waiters }
    this.inFlight.add(fill)
    return fill
  }
}

/** Counts the queries that wait for one fill. */
class FillWaiters {
  private count = 0
  private readonly controller = new AbortController()

  /** Aborts when the last waiting query gives up. */
  get abandoned(): AbortSignal {
    return this.controller.signal
  }

  /**
   * Counts one query as waiting for each fill, until `givenUp` aborts. That signal must not outlive the query, since
   * its listener is never removed.
   */
  static join(all: ReadonlySet<FillWaiters>, givenUp: AbortSignal | undefined): void {
    const leave = (): void => {
      for (const waiters of all)
        if (--waiters.count === 0)
          waiters.controller.abort(new DiscoError('late', 'Nobody waits for these cells any more.'))
    }
    for (const waiters of all) waiters.count++
    if (givenUp?.aborted === true) leave()
    else givenUp?.addEventListener('abort', leave)
  }
}

function covers({ layout, wanted }: Fill, { key, types }: WantedCell): boolean {
  return wanted.has(key) && layout.hierarchy.subsumes(wanted.get(key)!, types)
}

function splitIntoCalls(cells: readonly WantedCell[], featuresOf: (cell: WantedCell) => number): WantedCell[][] {
  const calls: WantedCell[][] = []
  let features = Infinity
  for (const cell of cells) {
    features += featuresOf(cell)
    if (features > CALL_FEATURES) {
      calls.push([])
      features = featuresOf(cell)
    }
    calls.at(-1)!.push(cell)
  }
  return calls
}
