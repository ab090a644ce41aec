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

/** The plan has come one hop further. */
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
