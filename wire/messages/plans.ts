import { CHOICES, type PartPlan } from '../../model/query/plan.js'
import { malformed } from '../codec/decode.js'
import type * as wire from '../codec/generated/messages.js'

export function planToWire({ choice, fetchedTypes, ...plan }: PartPlan): wire.PartPlan {
  return {
    ...plan,
    choice: CHOICES.indexOf(choice),
    allTypes: fetchedTypes === 'all',
    types: fetchedTypes === 'all' ? [] : fetchedTypes
  }
}

/** Adds the hop over which the plan arrived. */
export function planFromWire({
  peer,
  hops,
  choice,
  reason,
  probe,
  remainder,
  allTypes,
  types
}: wire.PartPlan): PartPlan {
  if (choice >= CHOICES.length) throw malformed('its plan names no known choice')
  return {
    peer,
    hops: hops + 1,
    choice: CHOICES[choice],
    reason,
    probe,
    remainder,
    fetchedTypes: allTypes ? 'all' : types
  }
}
