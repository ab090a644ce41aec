import type { Change, FeatureChange, Position } from '../../../model/change/change.js'
import type { FeatureId } from '../../../model/feature/feature.js'
import type { FeatureRecord } from '../../../model/feature/record.js'

type Side = FeatureRecord | null

export interface RowChange {
  /** The position before this one is reserved for the row too, for the deletion when its key changes. */
  position: Position
  before: Side
  after: Side
}

/**
 * One transaction's changes to a collection, from its changes to rows. Triggers do not always fire in the order of
 * events: a user's own trigger may change a row again before ours has seen it, and two rows may swap their keys. So a
 * feature's steps are kept only if they join up into a path. Otherwise they give way to their net effect, which does
 * not depend on order.
 */
export function featureChanges(collection: string, rows: readonly RowChange[]): Change[] {
  const stepsById = new Map<FeatureId, FeatureChange[]>()
  const add = (position: Position, before: Side, after: Side): void => {
    const id = (before ?? after)?.id
    if (id === undefined || isSame(before, after)) return
    const steps = stepsById.get(id) ?? []
    steps.push({ position, collection, id, before, after })
    stepsById.set(id, steps)
  }
  for (const { position, before, after } of rows) {
    if (before?.id === after?.id) {
      add(position, before, after)
    } else {
      add(position - 1, before, null)
      add(position, null, after)
    }
  }
  const changes: Change[] = []
  for (const steps of stepsById.values()) {
    const kept = isPath(steps) ? steps : netEffect(steps)
    if (kept === undefined) return [{ position: rows[rows.length - 1].position, collection, isReset: true }]
    changes.push(...kept)
  }
  return changes
}

/** Whether each step starts where the last ended. A cycle would do so from any start, so it does not count. */
function isPath(steps: FeatureChange[]): boolean {
  return (
    !isSame(steps[0].before, steps[steps.length - 1].after) &&
    steps.every((step, i) => i === 0 || isSame(steps[i - 1].after, step.before))
  )
}

/** The steps as at most one change. `undefined` if several rows have the id. */
function netEffect(steps: FeatureChange[]): FeatureChange[] | undefined {
  const balances = new Map<string, { record: FeatureRecord; count: number }>()
  const count = (record: Side, by: number): void => {
    if (record === null) return
    const json = Buffer.from(record.json).toString('latin1')
    balances.set(json, { record, count: (balances.get(json)?.count ?? 0) + by })
  }
  for (const { before, after } of steps) {
    count(before, -1)
    count(after, 1)
  }
  const [gone, come] = [-1, 1].map(sign =>
    [...balances.values()].flatMap(({ record, count }) => Array<FeatureRecord>(Math.max(0, sign * count)).fill(record))
  )
  if (gone.length > 1 || come.length > 1) return undefined
  return gone.length + come.length === 0
    ? []
    : [{ ...steps[steps.length - 1], before: gone[0] ?? null, after: come[0] ?? null }]
}

function isSame(a: Side, b: Side): boolean {
  return a === null || b === null ? a === b : Buffer.compare(a.json, b.json) === 0
}
