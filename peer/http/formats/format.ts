import type { Runs } from '../../../model/feature/pack.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Box } from '../../../model/geometry/box.js'
import type { Plan } from '../../../model/query/plan.js'
import type { ReplyBody } from '../server/reply.js'

/** A way to write features in a response. A format leaves out the members that it has no place for. */
export interface Format {
  /** The values of `f` that select it. The OpenAPI document lists the first. */
  names: readonly string[]
  mediaType: string
  page: (features: Runs, members: PageMembers) => ReplyBody
  feature: (record: FeatureRecord, members: FeatureMembers) => ReplyBody
}

export interface Link {
  rel: string
  type: string
  href: string
}

/** What accompanies a single feature. */
export interface FeatureMembers {
  links: Link[]
}

/** What accompanies a page of features. */
export interface PageMembers {
  links: Link[]
  isStale: boolean
  /** The regions that a partial answer leaves out. Empty if the answer is complete. */
  missing: readonly Box[]
  /** How many features match on all pages together, if that is known. */
  numberMatched: number | undefined
  /** The plan of each query that was made, if the request asked for them. */
  explain: Plan[] | undefined
}
