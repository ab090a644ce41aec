import type { Instant } from '../../feature/time.js'
import type { TemporalRelation } from '../expression.js'

/** Both ends are included. An instant is a period whose ends are equal. */
export interface Period {
  start: Instant
  end: Instant
}

/** Allen's interval relations, as CQL2 takes them from the Time Ontology. */
export const PERIOD_RELATIONS: Record<TemporalRelation, (a: Period, b: Period) => boolean> = {
  after: (a, b) => a.start > b.end,
  before: (a, b) => a.end < b.start,
  contains: (a, b) => a.start < b.start && b.end < a.end,
  disjoint: (a, b) => a.end < b.start || a.start > b.end,
  during: (a, b) => b.start < a.start && a.end < b.end,
  equals: (a, b) => a.start === b.start && a.end === b.end,
  finishedBy: (a, b) => a.start < b.start && a.end === b.end,
  finishes: (a, b) => b.start < a.start && a.end === b.end,
  intersects: (a, b) => a.end >= b.start && a.start <= b.end,
  meets: (a, b) => a.end === b.start,
  metBy: (a, b) => a.start === b.end,
  overlappedBy: (a, b) => b.start < a.start && a.start < b.end && b.end < a.end,
  overlaps: (a, b) => a.start < b.start && b.start < a.end && a.end < b.end,
  startedBy: (a, b) => a.start === b.start && b.end < a.end,
  starts: (a, b) => a.start === b.start && a.end < b.end
}
