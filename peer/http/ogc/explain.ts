// `explain=true` on /items, which adds the plan of each query that the request made.
import type { Plan } from '../../../model/query/plan.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import type { PeerNode } from '../../node/peer-node.js'
import { textTag } from '../server/entity-tag.js'

export type Queryable = Pick<PeerNode, 'query'>

export function parseExplain(value: string | undefined): boolean {
  if (value === undefined || value === 'false') return false
  if (value === 'true' || value === '') return true
  throw new DiscoError('invalid', `explain must be true or false, not ${quote(value)}.`)
}

/** Passes queries on to the node, and adds the plan of each to `plans`. A nearest search makes several. */
export function recordingPlans(node: Queryable, plans: Plan[]): Queryable {
  return {
    async query(query, signal) {
      const answer = await node.query({ ...query, explain: true }, signal)
      plans.push(answer.plan!)
      return answer
    }
  }
}

/** The same features with other plans are another representation, so the entity tag covers the plans too. */
export function tagWithPlans(tag: string, plans: Plan[]): string {
  return textTag(`${tag},"explain":${JSON.stringify(plans)}}`)
}
