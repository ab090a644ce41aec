import type { TypeSet } from '../feature/type-hierarchy.js'
import type { Box } from '../geometry/box.js'
import type { Layout } from '../grid/cells.js'
import type { CellKey } from '../grid/grid.js'

/**
 * How a query is answered. The cells that are cached are its probe, and the others its remainder. Where its parts
 * choose differently, the choice that is listed last here describes the query.
 * - `probe`: from cached cells alone.
 * - `fill`: the remainder is fetched as whole cells, for the types asked.
 * - `widen`: the same, for a wider type.
 * - `bypass`: the back end answers the query as it was asked, and nothing is cached.
 */
export const CHOICES = ['probe', 'fill', 'widen', 'bypass'] as const
export type Choice = (typeof CHOICES)[number]

export interface Decision {
  choice: Choice
  /** A sentence. */
  reason: string
}

/** What one peer did with its share of a query's cells. */
export interface PartPlan extends Decision {
  /** The peer's id. The node cache leaves it empty, and the overlay fills it in. */
  peer: string
  hops: number
  probe: readonly CellKey[]
  remainder: readonly CellKey[]
  /** The types for which the remainder was fetched. */
  fetchedTypes: TypeSet
}

/** What `explain` shows. Plain JSON. */
export interface Plan extends Decision {
  /** The width of the first of the cells. Others may be of another level. */
  cellDegrees: number
  parts: Array<Omit<PartPlan, 'probe' | 'remainder'> & { probe: Box[]; remainder: Box[] }>
}

/** The part whose choice describes the whole query. If one peer chose to bypass, the whole query is bypassed. */
export function leadingPart(parts: readonly PartPlan[]): Decision | undefined {
  return CHOICES.map(choice => parts.find(part => part.choice === choice)).findLast(part => part !== undefined)
}

export function planOf({ choice, reason }: Decision, parts: readonly PartPlan[], { grid }: Layout): Plan {
  const boxes = (cells: readonly CellKey[]): Box[] => cells.map(cell => grid.box(cell))
  const first = parts.flatMap(({ probe, remainder }) => [...probe, ...remainder]).at(0)
  return {
    choice,
    reason,
    cellDegrees: first === undefined ? grid.cellDegrees : grid.box(first)[2] - grid.box(first)[0],
    parts: parts.map(part => ({ ...part, probe: boxes(part.probe), remainder: boxes(part.remainder) }))
  }
}
