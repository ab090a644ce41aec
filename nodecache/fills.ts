import type { LimitCounter } from '../model/bounds.js'
import { type Description, type Layout, groupCells } from '../model/cells.js'
import { type CellContent, dealToCells } from '../model/content.js'
import { DiscoError, isOutOfReach } from '../model/errors.js'
import type { Need, Stamp } from '../model/freshness.js'
import type { CellKey } from '../model/grid.js'
import type { CellSource, FetchOptions } from '../model/scope.js'
import type { TypeSet } from '../model/types.js'
import type { Cell } from './cell.js'
import { Demand } from './demand.js'

const MAX_FILLS = 1024

export interface Wanted {
  key: CellKey
  types: TypeSet
  /** What the cache has of it, too old to use. */
  old: Cell | undefined
}

export interface Filled {
  contents: Map<CellKey, CellContent>
  stamp: Stamp
  /** That of the query that began the fill. */
  need: Need
}

interface Fill {
  layout: Layout
  wanted: Map<CellKey, TypeSet>
  filled: Promise<Filled>
  demand: Demand
}

/** Fetches remainders from the source. Concurrent misses of a cell share one fetch. */
export class Fills {
  private readonly underWay = new Set<Fill>()

  constructor (
    private readonly source: CellSource, private readonly limits: LimitCounter, private readonly keep: (layout: Layout, filled: Filled) => void
  ) {}

  /**
   * For each cell, a fill that holds it: one under way if `mayShare`, or else a new one. Contents are handed
   * over directly, since a small cache may already have evicted them. A fill is withdrawn once no query waits for it.
   */
  async fetch (layout: Layout, remainder: readonly Wanted[], options: FetchOptions, mayShare: boolean): Promise<Filled[]> {
    const earlier = new Set(this.underWay)
    const others = (): Fill[] => [...this.underWay].filter(fill => mayShare && fill.layout === layout)
    const fills = this.assign(layout, remainder, options, others())
    try {
      return await Promise.all(fills.map(({ filled }) => filled))
    } catch (error) {
      // A fill that began earlier may have met an outage that was over when this query came, or been withdrawn.
      if (!(isOutOfReach(error) && options.unwanted?.aborted !== true && fills.some(fill => earlier.has(fill)))) throw error
      return Promise.all(this.assign(layout, remainder, options, others().filter(fill => !earlier.has(fill))).map(({ filled }) => filled))
    }
  }

  private assign (layout: Layout, remainder: readonly Wanted[], options: FetchOptions, others: readonly Fill[]): Fill[] {
    const fills = remainder.map(({ key, types }) => others.find(({ wanted }) => wanted.has(key) && layout.hierarchy.subsumes(wanted.get(key)!, types)))
    const unshared = remainder.filter((_, i) => fills[i] === undefined)
    if (unshared.length > 0 && this.underWay.size >= MAX_FILLS) {
      this.limits.reached('fills')
      throw new DiscoError('unavailable', `${MAX_FILLS} fetches are already waiting for the back end.`)
    }
    const [absent, held] = [false, true].map(isHeld => this.start(layout, unshared.filter(({ old }) => (old !== undefined) === isHeld), options))
    const assigned = remainder.map(({ old }, i) => fills[i] ?? (old === undefined ? absent : held)!)
    Demand.join(new Set(assigned.map(({ demand }) => demand)), options.unwanted)
    return assigned
  }

  private start (layout: Layout, cells: readonly Wanted[], { need, deadlineMs }: FetchOptions): Fill | undefined {
    if (cells.length === 0) return undefined
    const wanted = new Map(cells.map(({ key, types, old }) => [key, old?.types ?? types]))
    const held = cells[0].old && new Map(cells.map(({ key, old }) => [key, [...old!.inner, ...old!.crossing]]))
    const description: Description = { collection: layout.collection.id, groups: groupCells(wanted) }
    const demand = new Demand()
    const filled = this.source.fetchCells(description, { held, need, deadlineMs, unwanted: demand.ended })
      .then(({ records, stamp }) => {
        const result = { contents: dealToCells(records, description.groups, layout), stamp, need }
        this.keep(layout, result)
        return result
      })
      // The fill leaves `underWay` only after its cells are stored, so no miss can fall between the two and fetch again.
      .finally(() => this.underWay.delete(fill))
    const fill: Fill = { layout, wanted, filled, demand }
    this.underWay.add(fill)
    return fill
  }
}
