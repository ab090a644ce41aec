import type { Position } from '../../model/change/change.js'
import type { FeatureId } from '../../model/feature/feature.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import { type Box, boxUnion, boxesIntersect } from '../../model/geometry/box.js'
import type { ChangingDatabase, Commit } from '../workload/data/changing-database.js'
import { BruteForce } from './brute-force.js'
import type { Scene } from './checker.js'

/** What one feature has been, from some moment up to now. */
export interface States {
  /** Those of its states that match. */
  matching: FeatureRecord[]
  /** Whether it was ever absent, or did not match. */
  wasOutside: boolean
  hasChanged: boolean
}

/** The first commit that may be left out is the first that is both this late and this far on in the log. */
export interface Moment {
  atMs: number
  position: Position
}

/** A feature's commits, and a box round every place where it has been. */
interface Life {
  commits: Commit[]
  range: Box | null
}

const livesByDatabase = new WeakMap<ChangingDatabase, { seenCommits: number; lives: Map<FeatureId, Life> }>()
const scans = new WeakMap<FeatureRecord, BruteForce>()

/** By the database's history, every feature that has matched at any time since the moment. */
export function statesSince(
  { cluster: { database }, dataset }: Scene,
  since: Moment,
  box: Box,
  type: string | null
): Map<FeatureId, States> {
  const found = new Map<FeatureId, States>()
  for (const record of dataset.bruteForce.matches(box, type))
    found.set(record.id, { matching: [record], wasOutside: false, hasChanged: false })
  for (const [id, { commits, range }] of livesOf(database)) {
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

export function livesOf(database: ChangingDatabase): ReadonlyMap<FeatureId, Life> {
  const { seenCommits = 0, lives = new Map<FeatureId, Life>() } = livesByDatabase.get(database) ?? {}
  for (const commit of database.history.slice(seenCommits)) {
    const life = lives.get(commit.id) ?? { commits: [], range: commit.before?.envelope ?? null }
    const envelope = commit.after?.envelope ?? null
    if (envelope !== null) life.range = boxUnion(life.range ?? envelope, envelope)
    life.commits.push(commit)
    lives.set(commit.id, life)
  }
  livesByDatabase.set(database, { seenCommits: database.history.length, lives })
  return lives
}

/**
 * What is wrong with a list of features, if anything: each must be in one of its states, and those that matched all
 * the while must be there. `mayLack` excuses some.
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
