/** Reads the simulated database's history, to tell the checkers which states of a feature an answer may show. */
import type { Position } from '../../model/change/change.js'
import type { FeatureId } from '../../model/feature/feature.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import { type Box, boxUnion, boxesIntersect } from '../../model/geometry/box.js'
import type { ChangingDatabase, Commit } from '../workload/data/changing-database.js'
import { BruteForce } from './brute-force.js'
import type { CheckerContext } from './checker.js'

/** The states that one feature has had, from some moment up to now. */
export interface States {
  /** Those of its states that match. */
  matching: FeatureRecord[]
  /** Whether it was ever absent, or did not match. */
  wasOutside: boolean
  hasChanged: boolean
}

/** A point in the history. A reader must have seen every commit that is before `atMs`, or at or before `position`. */
export interface Moment {
  atMs: number
  position: Position
}

/** A feature's commits, and a box around every place where it has been. */
interface FeatureHistory {
  commits: Commit[]
  range: Box | null
}

const historiesByDatabase = new WeakMap<
  ChangingDatabase,
  { seenCommits: number; histories: Map<FeatureId, FeatureHistory> }
>()
const scans = new WeakMap<FeatureRecord, BruteForce>()

/** By the database's history, every feature that has matched at any time since the moment. */
export function statesSince(
  { cluster: { database }, dataset }: CheckerContext,
  since: Moment,
  box: Box,
  type: string | null
): Map<FeatureId, States> {
  const found = new Map<FeatureId, States>()
  for (const record of dataset.bruteForce.matches(box, type))
    found.set(record.id, { matching: [record], wasOutside: false, hasChanged: false })
  for (const [id, { commits, range }] of historiesOf(database)) {
    if (range === null || !boxesIntersect(range, box)) continue
    const last = commits.findLastIndex(({ atMs, position }) => atMs < since.atMs || position <= since.position)
    const records = [
      last < 0 ? commits[0].before : commits[last].after,
      ...commits.slice(last + 1).map(({ after }) => after)
    ]
    const matching = records.filter(record => isMatch(database, record, box, type))
    if (matching.length === 0) found.delete(id)
    else found.set(id, { matching, wasOutside: matching.length < records.length, hasChanged: records.length > 1 })
  }
  return found
}

export function isMatch(
  { collection }: ChangingDatabase,
  record: FeatureRecord | null,
  box: Box,
  type: string | null
): record is FeatureRecord {
  if (record?.envelope == null || !boxesIntersect(record.envelope, box)) return false
  if (!scans.has(record)) scans.set(record, new BruteForce([record], collection.typeProperty))
  return scans.get(record)!.matches(box, type).length > 0
}

export function historiesOf(database: ChangingDatabase): ReadonlyMap<FeatureId, FeatureHistory> {
  const { seenCommits = 0, histories = new Map<FeatureId, FeatureHistory>() } = historiesByDatabase.get(database) ?? {}
  for (const commit of database.history.slice(seenCommits)) {
    const history = histories.get(commit.id) ?? { commits: [], range: commit.before?.envelope ?? null }
    const envelope = commit.after?.envelope ?? null
    if (envelope !== null) history.range = boxUnion(history.range ?? envelope, envelope)
    history.commits.push(commit)
    histories.set(commit.id, history)
  }
  historiesByDatabase.set(database, { seenCommits: database.history.length, histories })
  return histories
}

/**
 * What is wrong with a list of features, if anything. Each must be in one of its states, and every feature that matched
 * throughout must be in the list, unless `mayLack` excuses it.
 */
export function stateFault(
  records: readonly FeatureRecord[],
  states: ReadonlyMap<FeatureId, States>,
  mayLack: (id: FeatureId, states: States) => boolean
): string | undefined {
  const seen = new Set<FeatureId>()
  for (const { id, json } of records) {
    if (seen.has(id)) return `feature ${id} comes twice`
    seen.add(id)
    const { matching } = states.get(id) ?? {}
    if (matching === undefined) return `feature ${id} has not belonged there in that time`
    if (!matching.some(state => Buffer.compare(state.json, json) === 0))
      return `feature ${id} is not as it has been in that time`
  }
  for (const [id, own] of states) {
    if (!seen.has(id) && !own.wasOutside && !mayLack(id, own))
      return `feature ${id} is missing, though it has been there all that time`
  }
  return undefined
}
