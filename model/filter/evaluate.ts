import type { Collection } from '../feature/collection.js'
import type { FeatureRecord } from '../feature/record.js'
import { TypeHierarchy } from '../feature/type-hierarchy.js'
import { type Expression, type SpatialExpression, type Truth, needsMatrix } from './expression.js'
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

interface Context {
  collection: Collection
  compileSpatial: (test: SpatialExpression) => Test
}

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
  return compileFilterWith(filter, { collection, compileSpatial: test => compileSpatial(test, relate, mayDefer) })
}

function compileFilterWith(filter: Expression, context: Context): Matcher {
  const test = compile(filter, context, false)
  return record => test(record) === true
}

/** Like `compileFilter`, but `undefined` if the filter has a spatial relation other than intersects and disjoint. */
export function compileFilterWithoutMatrix(filter: Expression, collection: Collection): Matcher | undefined {
  let isWhole = true
  const matches = compileFilterWith(filter, {
    collection,
    compileSpatial: test => {
      isWhole &&= !needsMatrix(test.relation)
      return compileSpatial(test, () => null)
    }
  })
  return isWhole ? matches : undefined
}

/** Only under a NOT does unknown differ from false. Elsewhere `keepsUnknown` is off, and a test may give either. */
function compile(filter: Expression, context: Context, keepsUnknown: boolean): Test {
  const onGeometry = (test: Test): Test =>
    keepsUnknown ? record => (hasNullGeometry(record) ? null : test(record)) : test
  switch (filter.op) {
    case 'constant':
      return () => filter.value
    case 'and': {
      const tests = cheapestFirst(filter.args).map(arg => compile(arg, context, keepsUnknown))
      return keepsUnknown ? junction(tests, false) : allTrue(tests)
    }
    case 'or': {
      // The boxes are tested as one, so that no feature is parsed for one box when its envelope settles another.
      const boxes = filter.args.map(arg => (arg.op === 'spatial' ? boxesOf(arg) : undefined))
      const others = cheapestFirst(filter.args.filter((_, i) => boxes[i] === undefined)).map(arg =>
        compile(arg, context, keepsUnknown)
      )
      if (others.length === filter.args.length) return junction(others, true)
      return junction([onGeometry(compileBoxes(boxes.flatMap(some => some ?? []))), ...others], true)
    }
    case 'not': {
      const test = compile(filter.arg, context, true)
      return record => {
        const truth = test(record)
        return truth === null ? null : !truth
      }
    }
    case 'instanceof':
      return compileInstanceOf(filter.types, context.collection)
    case 'near':
      return onGeometry(compileNear(filter.center, filter.radiusMeters))
    case 'spatial': {
      const test = context.compileSpatial(filter)
      return filter.left.kind === 'geometry' || filter.right.kind === 'geometry' ? onGeometry(test) : test
    }
    default:
      return new AttributeCompiler(context.collection, condition => compile(condition, context, true)).compile(filter)
  }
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
  return record => {
    for (const test of tests) if (test(record) !== true) return false
    return true
  }
}

const PATHS_ONLY = new TypeHierarchy()

function compileInstanceOf(types: readonly string[], { typeParents }: Collection): Test {
  const paths = new TypeHierarchy(typeParents).paths(types)
  // A cell keeps its features sorted by type, so the last answer is usually the next.
  let lastType: string | null = null
  let lastTruth: Truth = null
  return ({ type }) => {
    if (type !== lastType) {
      lastType = type
      lastTruth = type === null ? null : PATHS_ONLY.has(paths, type)
    }
    return lastTruth
  }
}

function cheapestFirst(filters: readonly Expression[]): Expression[] {
  return filters
    .map(filter => ({ filter, cost: costOf(filter) }))
    .sort((a, b) => a.cost - b.cost)
    .map(({ filter }) => filter)
}

/** A rank: what needs no parsing, then what seldom does, then what always does, then exact geometry. */
function costOf(filter: Expression): number {
  switch (filter.op) {
    case 'constant':
    case 'instanceof':
      return 0
    case 'spatial':
      return boxesOf(filter) === undefined ? 4 : 1
    case 'near':
      return 2
    case 'not':
      return costOf(filter.arg)
    case 'and':
    case 'or':
      return filter.args.reduce((cost, arg) => Math.max(cost, costOf(arg)), 0)
    default:
      return 3
  }
}
