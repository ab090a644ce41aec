import type { Position } from '../../model/change.js'
import type { FeatureId } from '../../model/feature.js'
import type { Box } from '../../model/geometry/box.js'
import type { FeatureRecord } from '../../model/record.js'
import type { ChangingDatabase } from '../data/changing-database.js'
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

const scans = new WeakMap<FeatureRecord, BruteForce>()

/** By the database's history, every feature that has matched at any time since the moment. */
export function statesSince ({ cluster: { database }, dataset }: Scene, since: Moment, box: Box, type: string | null): Map<FeatureId, States> {
  const found = new Map<FeatureId, States>()
  for (const record of dataset.bruteForce.matches(box, type)) found.set(record.id, { matching: [record], wasOutside: false, hasChanged: false })
  const matches = (record: FeatureRecord | null): record is FeatureRecord => {
    if (record === null) return false
    if (!scans.has(record)) scans.set(record, new BruteForce([record], database.collection.typeProperty))
    return scans.get(record)!.matches(box, type).length > 0
  }
  for (const [id, records] of versionsSince(database, since)) {
    const matching = records.filter(matches)
    if (matching.length === 0) found.delete(id)
    else found.set(id, { matching, wasOutside: matching.length < records.length, hasChanged: records.length > 1 })
  }
  return found
}

/** For each feature that ever changed, what it was at the moment and all it became. */
function versionsSince ({ history }: ChangingDatabase, since: Moment): Map<FeatureId, Array<FeatureRecord | null>> {
  const versions = new Map<FeatureId, Array<FeatureRecord | null>>()
  for (const { id, before, after, atMs, position } of history) {
    if (atMs < since.atMs || position <= since.position) versions.set(id, [after])
    else versions.set(id, [...versions.get(id) ?? [before], after])
  }
  return versions
}

/**
 * What is wrong with a list of features, if anything: each must be in one of its states, and those that matched all
 * the while must be there. `mayLack` excuses some.
 */
export function stateFault (records: readonly FeatureRecord[], states: ReadonlyMap<FeatureId, States>, mayLack: (id: FeatureId, states: States) => boolean): string | undefined {
  const seen = new Set<FeatureId>()
  for (const { id, json } of records) {
    if (seen.has(id)) return `feature ${id} comes twice`
    seen.add(id)
    const { matching } = states.get(id) ?? {}
    if (matching === undefined) return `feature ${id} has not belonged there in that time`
    if (!matching.some(state => Buffer.compare(state.json, json) === 0)) return `feature ${id} is not as it has been in that time`
  }
  for (const [id, own] of states) {
    if (!seen.has(id) && !own.wasOutside && !mayLack(id, own)) return `feature ${id} is missing, though it has been there all that time`
  }
  return undefined
}
