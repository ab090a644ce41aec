import type { Collection } from '../feature/collection.js'
import type { FeatureRecord } from '../feature/record.js'
import { TypeHierarchy } from '../feature/type-hierarchy.js'
import { type Expression, type SpatialExpression, type Truth, needsMatrix } from './expression.js'
import { type Input, type Reader, SEVERAL, TYPE_READER, inputOf } from './inputs.js'
import { AttributeCompiler } from './predicates/attributes.js'
import {
  type Relate,
  type Test,
  boxesOf,
  compileBoxes,
  compileNear,
  compileSpatial,
  hasNullGeometry
} from './predicates/spatial.js'

export type Matcher = (record: FeatureRecord) => boolean

/** A compiled condition. Those of lower rank are tested first. */
interface Condition extends Reader<boolean> {
  rank: number
}

/** The cheapest first, and of tests that cost the same, those that fewest features are likely to pass. */
const RANKS = { type: 0, box: 1, equality: 2, range: 3, pattern: 4, inequality: 5, near: 6, relation: 7 }

/**
 * Defines what a filter means: back ends and caches must return exactly the features that the matcher accepts. The
 * matcher never throws. Pass `relates` of geometry/relate.ts as `relate`. It is not imported here, since it would bring
 * jsts into the SDK.
 */
export function compileFilter(
  filter: Expression,
  collection: Collection,
  relate: Relate,
  { mayDefer = false } = {}
): Matcher {
  return new Compiler(collection, test => compileSpatial(test, relate, mayDefer), mayDefer).matcher(filter)
}

/** Like `compileFilter`, but `undefined` if the filter has a spatial relation other than intersects and disjoint. */
export function compileFilterWithoutMatrix(filter: Expression, collection: Collection): Matcher | undefined {
  let isWhole = true
  const spatial = (test: SpatialExpression): Test => {
    isWhole &&= !needsMatrix(test.relation)
    return compileSpatial(test, () => null)
  }
  const matches = new Compiler(collection, spatial, false).matcher(filter)
  return isWhole ? matches : undefined
}

class Compiler {
  private attributes: AttributeCompiler | undefined

  constructor(
    private readonly collection: Collection,
    private readonly compileSpatial: (test: SpatialExpression) => Test,
    private readonly mayDefer: boolean
  ) {}

  matcher(filter: Expression): Matcher {
    const test = memoized(this.compile(filter, false))
    const effort = this.attributes?.effort
    return record => {
      const isMatch = test(record) === true
      effort?.end(record)
      return isMatch
    }
  }

  /** Only under a NOT does unknown differ from false. Elsewhere `keepsUnknown` is off, and a test may give either. */
  private compile(filter: Expression, keepsUnknown: boolean): Condition {
    const onGeometry = (test: Test, rank: number): Condition => ({
      read: keepsUnknown ? record => (hasNullGeometry(record) ? null : test(record)) : test,
      input: SEVERAL,
      rank
    })
    switch (filter.op) {
      case 'constant':
        return { read: () => filter.value, input: undefined, rank: RANKS.type }
      case 'and':
        return joined(
          filter.args.map(arg => this.compile(arg, keepsUnknown)),
          keepsUnknown ? tests => junction(tests, false) : allTrue
        )
      case 'or': {
        // The boxes are tested as one, so that no feature is parsed for one box when its envelope settles another.
        const boxes = filter.args.map(arg => (arg.op === 'spatial' ? boxesOf(arg) : undefined))
        const parts = filter.args.filter((_, i) => boxes[i] === undefined).map(arg => this.compile(arg, keepsUnknown))
        if (parts.length < filter.args.length)
          parts.push(
            onGeometry(
              compileBoxes(
                boxes.flatMap(some => some ?? []),
                this.mayDefer
              ),
              RANKS.box
            )
          )
        return joined(parts, tests => junction(tests, true))
      }
      case 'not': {
        const { read, input, rank } = this.compile(filter.arg, true)
        const opposite: Test = record => {
          const truth = read(record)
          return truth === null ? null : !truth
        }
        return { read: opposite, input, rank }
      }
      case 'instanceof': {
        const paths = new TypeHierarchy(this.collection.typeParents).paths(filter.types)
        const read: Test = ({ type }) => (type === null ? null : PATHS_ONLY.has(paths, type))
        return { read, input: TYPE_READER.input, rank: RANKS.type }
      }
      case 'near':
        return onGeometry(compileNear(filter.center, filter.radiusMeters, this.mayDefer), RANKS.near)
      case 'spatial': {
        const test = this.compileSpatial(filter)
        const rank = boxesOf(filter) === undefined ? RANKS.relation : RANKS.box
        const isOnGeometry = filter.left.kind === 'geometry' || filter.right.kind === 'geometry'
        return isOnGeometry ? onGeometry(test, rank) : { read: test, input: SEVERAL, rank }
      }
      default: {
        this.attributes ??= new AttributeCompiler(this.collection, inner => this.compile(inner, true), this.mayDefer)
        const { read, input } = this.attributes.compile(filter)
        return { read, input, rank: rankOf(filter) }
      }
    }
  }
}

const PATHS_ONLY = new TypeHierarchy()

function rankOf(test: Expression): number {
  if (test.op === 'like') return RANKS.pattern
  if (test.op !== 'compare') return test.op === 'in' ? RANKS.equality : RANKS.range
  return test.comparison === '=' ? RANKS.equality : test.comparison === '<>' ? RANKS.inequality : RANKS.range
}

function memoized({ read, input }: Condition): Test {
  return input?.memoize(read) ?? read
}

/** Joins conditions by AND or OR. Those on one input are joined first, so that one look-up answers them all. */
function joined(parts: readonly Condition[], join: (tests: Test[]) => Test): Condition {
  const together = (some: readonly Condition[], testOf: (part: Condition) => Test): Condition => ({
    read: join([...some].sort((a, b) => a.rank - b.rank).map(testOf)),
    input: inputOf(some),
    rank: some.reduce((rank, part) => Math.max(rank, part.rank), 0)
  })
  if (inputOf(parts) !== SEVERAL) return together(parts, ({ read }) => read)
  const groups = new Map<Input | Condition | undefined, Condition[]>()
  for (const part of parts) {
    const key = part.input === SEVERAL ? part : part.input
    if (groups.get(key)?.push(part) === undefined) groups.set(key, [part])
  }
  const members = [...groups.values()].map(group => (group.length === 1 ? group[0] : joined(group, join)))
  return together(members, memoized)
}

/** Three-valued AND if `settledBy` is false, and OR if it is true. The first test with that value decides. */
function junction(tests: readonly Test[], settledBy: boolean): Test {
  if (tests.length === 1) return tests[0]
  return record => {
    let result: Truth = !settledBy
    for (const test of tests) {
      const truth = test(record)
      if (truth === settledBy) return truth
      if (truth === null) result = null
    }
    return result
  }
}

function allTrue(tests: readonly Test[]): Test {
  if (tests.length === 1) return tests[0]
  return record => {
    for (const test of tests) if (test(record) !== true) return false
    return true
  }
}
