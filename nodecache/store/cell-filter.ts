import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { usesGeometry, weightOf } from '../../model/filter/cost.js'
import { type Matcher, compileFilter } from '../../model/filter/evaluate.js'
import { type Expression, TRUE, and, intersectsBox } from '../../model/filter/expression.js'
import type { Relate } from '../../model/filter/predicates/spatial.js'
import { termsOf } from '../../model/filter/terms.js'
import { type Box, boxUnion } from '../../model/geometry/box.js'
import type { Layout } from '../../model/grid/cells.js'

/** Between two looks at the clock, tests get through this many bytes of features, divided by the filter's weight. */
const STRETCH_BYTES = 256 * 1024

/** A filter, split into the stages in which a cell's features are tested, cheapest first. */
export class CellFilter {
  /** A box that every match intersects; `undefined` if a match may lie anywhere or have no geometry. */
  readonly box: Box | undefined
  /** Every match has one of these. */
  readonly types: TypeSet
  /** The conditions that ignore the geometry, if there are any. It reads only a record's pack, slot and type. */
  readonly attributes: Matcher | undefined
  /** The other conditions, if there are any. */
  readonly geometry: Matcher | undefined
  /** Whether `geometry` asks just that a feature meets `box`, which its envelope can usually tell. */
  readonly isBoxOnly: boolean
  /** How many bytes of features may be tested between two looks at the clock. */
  readonly stretchBytes: number

  /** Its matchers may throw a `Deferral`. */
  constructor(filter: Expression, { collection, hierarchy }: Layout, relate: Relate) {
    const terms = termsOf(filter, hierarchy)
    const boxes: Box[] = []
    for (const { region } of terms) for (const box of region ?? []) boxes.push(box)
    const isBounded = boxes.length > 0 && terms.every(({ region }) => region !== null)
    const term = terms.length === 1 ? terms[0] : undefined
    this.box = isBounded ? boxes.reduce(boxUnion) : undefined
    this.types = term?.types ?? 'all'
    this.isBoxOnly = term?.region?.length === 1 && !usesGeometry(term.residual)
    const conditions = this.isBoxOnly ? [term!.residual, intersectsBox(boxes[0])] : conjunctsOf(filter)
    const compile = (condition: Expression): Matcher | undefined =>
      condition === TRUE ? undefined : compileFilter(condition, collection, relate, { mayDefer: true })
    this.attributes = compile(and(conditions.filter(condition => !usesGeometry(condition))))
    this.geometry = compile(and(conditions.filter(usesGeometry)))
    this.stretchBytes = Math.ceil(STRETCH_BYTES / conditions.reduce((sum, each) => sum + weightOf(each), 1))
  }
}

function conjunctsOf(filter: Expression): Expression[] {
  return filter.op === 'and' ? filter.args : [filter]
}
