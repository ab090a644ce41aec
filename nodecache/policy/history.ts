import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { Layout } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import type { CellStore } from '../store/cell-store.js'

/** However often a cell was read, it is forgotten within ten half-lives of its last read. */
const MAX_READS = 1024
/** The most entries that a cell keeps in `sizes`, and in `asked`. */
const MAX_TYPE_SETS = 8

/** What a fetch found in a cell. */
export interface Size {
  types: TypeSet
  features: number
  atMs: number
}

export interface CellHistory {
  /** The count of reads, decayed up to `atAge`. */
  reads: number
  atAge: number
  /** The latest is last. */
  sizes: readonly Size[]
  /** The shares of `reads` that are known to have asked for certain types. */
  asked: ReadonlyArray<{ types: TypeSet; share: number }>
}

const NONE: readonly never[] = []

/**
 * How often each cell is read, and how many features it held. It covers every cached cell and a limited number of
 * others. Reads decay with `age`, which counts half-lives and is advanced by the policy, not by a clock.
 */
export class History {
  age = 0
  private readonly layouts = new Map<Layout, Map<CellKey, CellHistory>>()
  private size = 0

  constructor(
    private readonly store: () => CellStore,
    private readonly limits: LimitCounter,
    readonly maxUncached: number
  ) {}

  get(layout: Layout, key: CellKey): CellHistory | undefined {
    return this.layouts.get(layout)?.get(key)
  }

  reads(history: CellHistory | undefined): number {
    return history === undefined ? 0 : history.reads * 2 ** (history.atAge - this.age)
  }

  /** The reads that the cell would answer if it held these types. */
  readsOf(layout: Layout, key: CellKey, types: TypeSet): number {
    const history = this.get(layout, key)
    return history === undefined ? 0 : this.reads(history) * shareOf(layout, history, types)
  }

  /**
   * The logarithm of `readsOf`, plus `age`. That cancels the decay, so the value changes only when the cell is read.
   */
  logReads(layout: Layout, key: CellKey, types: TypeSet): number {
    const history = this.getOrCreate(layout, key)
    return Math.log2(history.reads * shareOf(layout, history, types)) + history.atAge
  }

  /** A read without its types counts for any. */
  noteRead(layout: Layout, key: CellKey, types?: TypeSet): void {
    const history = this.getOrCreate(layout, key)
    history.reads = Math.min(MAX_READS, this.reads(history) + 1)
    history.atAge = this.age
    if (types === undefined) return
    const share = 1 / history.reads
    for (const each of history.asked) each.share *= 1 - share
    const same = history.asked.find(each => areSame(layout, each.types, types))
    if (same !== undefined) same.share += share
    else
      history.asked = [
        ...history.asked.toSorted((a, b) => b.share - a.share).slice(0, MAX_TYPE_SETS - 1),
        { types, share }
      ]
  }

  noteSize(layout: Layout, key: CellKey, size: Size): void {
    const history = this.getOrCreate(layout, key)
    history.sizes = [...history.sizes.filter(({ types }) => !areSame(layout, types, size.types)), size].slice(
      -MAX_TYPE_SETS
    )
  }

  /** A cell that was cached without a read, by a handover or from the cache file, starts as if read once. */
  getOrCreate(layout: Layout, key: CellKey): CellHistory {
    let cells = this.layouts.get(layout)
    if (cells === undefined) this.layouts.set(layout, (cells = new Map<CellKey, CellHistory>()))
    let history = cells.get(key)
    if (history === undefined) {
      cells.set(
        key,
        (history = {
          reads: this.store().get(layout, key) === undefined ? 0 : 1,
          atAge: this.age,
          sizes: NONE,
          asked: NONE
        })
      )
      this.size++
    }
    return history
  }

  /** Once the uncached cells are too many, forgets the less read half. */
  trim(): void {
    const store = this.store()
    if (this.size <= this.maxUncached + store.size) return
    this.limits.reached('rememberedCells')
    const uncached = [...this.layouts].flatMap(([layout, cells]) =>
      [...cells]
        .filter(([key]) => store.get(layout, key) === undefined)
        .map(([key, history]) => ({ cells, key, reads: this.reads(history) }))
    )
    for (const { cells, key } of uncached.sort((a, b) => b.reads - a.reads).slice(this.maxUncached / 2)) {
      cells.delete(key)
      this.size--
    }
  }
}

/** The share of the cell's reads that these types would answer. It is never 0, so that it has a logarithm. */
function shareOf({ hierarchy }: Layout, { asked }: CellHistory, types: TypeSet): number {
  return Math.max(
    1 / MAX_READS,
    asked.reduce((rest, each) => (hierarchy.subsumes(types, each.types) ? rest : rest - each.share), 1)
  )
}

function areSame({ hierarchy }: Layout, a: TypeSet, b: TypeSet): boolean {
  return hierarchy.subsumes(a, b) && hierarchy.subsumes(b, a)
}
