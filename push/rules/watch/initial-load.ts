import type { Position } from '../../../model/change/change.js'
import { compareIds } from '../../../model/feature/feature.js'
import type { Rule } from '../rule.js'
import type { Place } from './cursor.js'
import type { MemberSnapshot } from './member-snapshot.js'
import type { InitialEvents } from './reporter.js'

/**
 * One way for a rule to become live. It does its reading, and resolves to what gives the briefing at the feed's
 * position, or to `undefined` if it cannot be done.
 */
export type Load = (
  own: MemberSnapshot,
  survey: (rule: Rule) => MemberSnapshot
) => Promise<((position: Position) => InitialEvents) | undefined>

/** For a subscriber that holds nothing. */
export const enrolment: Load = async own => {
  const { rule } = own
  // A tolerance counts from where the members are now, even if they are not reported.
  const needsMembers = rule.events.enter || (rule.events.update && (rule.request.toleranceMeters ?? 0) > 0)
  await own.begin()
  if (needsMembers) await own.read()
  await own.catchUp()
  return position => ({ rule, position, entered: needsMembers ? own.membersNow() : [] })
}

/** For one that holds the members of another rule: only the difference. */
export function shift(former: Rule): Load {
  return async (own, survey) => {
    const { rule } = own
    const old = survey(former)
    await Promise.all([own.begin(), old.begin()])
    await Promise.all([own.read(), old.read()])
    await own.catchUp()
    return position => ({
      rule,
      position,
      left: old.membersNow().filter(record => !rule.matches(record)),
      entered: own.membersNow().filter(record => !former.matches(record))
    })
  }
}

/** For one that comes with a cursor: the members it still lacks as they were then, and the changes since. */
export function resumption(place: Place | undefined): Load {
  return async own => {
    const { rule } = own
    await own.begin()
    await own.catchUp(place?.position)
    if (place === undefined || !(await own.reachBack(place.position))) return undefined
    const { position, through } = place
    if (through !== undefined) {
      await own.read(place)
      await own.catchUp()
    }
    return end => ({
      rule,
      position,
      entered: through === undefined ? [] : own.membersThen().filter(({ id }) => compareIds(id, through) > 0),
      replay: { changes: own.held, end, followsReady: through !== undefined }
    })
  }
}
