import { DiscoError } from '../../runtime/errors.js'
import type { FeatureId, Geometry, Properties } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'
import { versionOf } from '../feature/version.js'
import type { Position } from './change.js'

export type Write = Create | Replace | Update | Delete

export interface Create {
  op: 'create'
  collection: string
  /** Without it the back end picks one. */
  id?: FeatureId
  geometry: Geometry | null
  properties: Properties
}

interface OfExisting {
  collection: string
  /** The feature's `String(id)`. */
  id: string
  /** Goes ahead only if the feature is at one of these versions. */
  ifVersions?: readonly string[]
}

export interface Replace extends OfExisting {
  op: 'replace'
  geometry: Geometry | null
  properties: Properties
}

export interface Update extends OfExisting {
  op: 'update'
  geometry?: Geometry | null
  /** A JSON merge patch (RFC 7396) of the properties: `null` removes one. */
  properties?: Properties
  /** Amounts to add to numeric properties, at the back end. A missing or null property counts as zero. */
  add?: Record<string, number | bigint>
}

export interface Delete extends OfExisting {
  op: 'delete'
}

export interface WriteBatch {
  /** Applied in order, each seeing those before it. */
  writes: readonly Write[]
  /**
   * Stored in the same transaction, for a day at least. The same batch under the same key is then not applied again,
   * and gets the first one's result. Another batch under that key is a `conflict`.
   */
  idempotencyKey?: string
}

export interface WriteResult {
  /** For each write, the feature after it; `null` after a deletion. */
  records: Array<FeatureRecord | null>
  /** The idempotency key had been seen, so nothing was written this time. */
  isReplay: boolean
}

export interface Committed extends WriteResult {
  /**
   * A log position at or after the writes. `undefined` if they are not logged, or the log could not be read just then.
   */
  position: Position | undefined
}

/**
 * Returns `current`, or throws if it is missing or at a version that the write rejects. Call it under the row's lock.
 */
export function checkTarget(
  { collection, id, ifVersions }: OfExisting,
  current: FeatureRecord | undefined
): FeatureRecord {
  if (current === undefined) {
    throw new DiscoError(
      ifVersions === undefined ? 'not-found' : 'changed',
      `${JSON.stringify(collection)} has no feature with the id ${JSON.stringify(id)}.`
    )
  }
  if (ifVersions?.includes(versionOf(current)) === false) {
    throw new DiscoError(
      'changed',
      `Feature ${JSON.stringify(id)} has changed: its version is now ${versionOf(current)}.`
    )
  }
  return current
}
