import type { Position } from '../../../model/change/change.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Rule } from '../rule.js'
import type { MemberSnapshot } from './member-snapshot.js'
import type { InitialEvents } from './reporter.js'

/**
 * The reading that a watch does before a rule goes live. There are three kinds: `loadAllMembers` and `loadDifference`
 * here, and `resumeFrom` in resumption.ts.
 *
 * A load resolves to `undefined` if it cannot be done, and otherwise to a function that makes the initial events for
 * the feed's position. It cannot return the events themselves: changes may arrive before the awaiting watch runs again,
 * and those would be in neither the initial events nor the live ones.
 */
export type Load = (
  snapshot: MemberSnapshot,
  openSnapshot: (rule: Rule) => MemberSnapshot
) => Promise<((feedPosition: Position) => InitialEvents) | undefined>

/** For a subscriber that holds nothing: a new watch, or one that was told to resync. */
export const loadAllMembers: Load = async snapshot => {
  const { rule } = snapshot
  // A tolerance counts from where the members are now, even if they are not reported.
  const needsMembers = rule.events.enter || (rule.events.update && (rule.request.toleranceMeters ?? 0) > 0)
  await snapshot.begin()
  if (needsMembers) await snapshot.read()
  await snapshot.catchUp()
  return position => ({ rule, position, entered: needsMembers ? snapshot.membersNow() : [] })
}

/** For a watch that moves. Its subscriber holds the members of the old rule, and is sent only the difference. */
export function loadDifference(oldRule: Rule): Load {
  return async (snapshot, openSnapshot) => {
    const { rule } = snapshot
    const oldSnapshot = openSnapshot(oldRule)
    await Promise.all([snapshot.begin(), oldSnapshot.begin()])
    await Promise.all([snapshot.read(), oldSnapshot.read()])
    await snapshot.catchUp()
    return position => {
      const [before, after] = [oldSnapshot.membersNow(), snapshot.membersNow()]
      return { rule, position, left: without(before, after), entered: without(after, before) }
    }
  }
}

function without(records: readonly FeatureRecord[], others: readonly FeatureRecord[]): FeatureRecord[] {
  const ids = new Set(others.map(({ id }) => id))
  return records.filter(({ id }) => !ids.has(id))
}
