import { compareIds } from '../../../model/feature/feature.js'
import type { ResumePoint } from './cursor.js'
import type { Load } from './load.js'

/**
 * Resumes a watch from a subscriber's cursor, by replaying the changes since. If the connection broke in the middle of
 * the first members, the rest of them come first, as they were at the cursor's position.
 *
 * The loader resolves to `undefined`, and the subscriber must resync, if the cursor was not valid or the log does not
 * reach it.
 */
export function resumeFrom(point: ResumePoint | undefined): Load {
  return async snapshot => {
    const { rule } = snapshot
    await snapshot.begin()
    // The cursor may come from a peer whose feed is ahead of this one's.
    await snapshot.catchUp(point?.position)
    if (point === undefined || !(await snapshot.extendBackTo(point.position))) return undefined
    const { position, lastMemberId } = point
    const lacksMembers = lastMemberId !== undefined
    if (lacksMembers) {
      await snapshot.read(point)
      await snapshot.catchUp()
    }
    return end => ({
      rule,
      position,
      entered: lacksMembers ? snapshot.membersBeforeChanges().filter(({ id }) => compareIds(id, lastMemberId) > 0) : [],
      replay: { changes: snapshot.heldChanges, end, followsReady: lacksMembers }
    })
  }
}
