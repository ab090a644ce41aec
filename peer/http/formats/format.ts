import type { Box } from '../../../model/geometry/box.js'
import type { Plan } from '../../../model/query/plan.js'
import type { ReplyBody } from '../server/reply.js'
import type { FeatureList } from './feature-list.js'

/** A way to write features in a response. A format leaves out the members that it has no place for. */
export interface Format {
  /** The values of `f` that select it. The OpenAPI document lists the first. */
  names: readonly string[]
  mediaType: string
  page: (features: FeatureList, members: PageMembers) => ReplyBody
  /** The list holds one feature. */
  feature: (feature: FeatureList, members: FeatureMembers) => ReplyBody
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
  /** The query's plan, if the request asked for it. Clients expect a list. */
  explain: Plan[] | undefined
}
