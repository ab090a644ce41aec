import type { Collection } from './collection.js'
import { type Matcher, compileFilterWith } from './evaluate-core.js'
import type { Expression } from './expression.js'
import { relates } from './geometry/relate.js'
import { compileSpatial } from './predicates/spatial.js'

/** The one meaning of every filter: back ends and caches must return exactly the features this accepts. It never throws. */
export function compileFilter (filter: Expression, collection: Collection): Matcher {
  return compileFilterWith(filter, { collection, compileSpatial: test => compileSpatial(test, relates) })
}
