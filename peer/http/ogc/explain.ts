// `explain=true` on /items, which adds the query's plan.
import type { Plan } from '../../../model/query/plan.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import { textTag } from '../server/entity-tag.js'

export function parseExplain(value: string | undefined): boolean {
  if (value === undefined || value === 'false') return false
  if (value === 'true' || value === '') return true
  throw new DiscoError('invalid', `explain must be true or false, not ${quote(value)}.`)
}

/** The same features with other plans are another representation, so the entity tag covers the plans too. */
export function tagWithPlans(tag: string, plans: Plan[]): string {
  return textTag(`${tag},"explain":${JSON.stringify(plans)}}`)
}
