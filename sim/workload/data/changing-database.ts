import { mergePatch } from '../../../backend/merge-patch.js'
import type { Change, FeatureChange, LogPage, Position } from '../../../model/change/change.js'
import { type Update, type Write, type WriteBatch, type WriteResult, checkTarget } from '../../../model/change/write.js'
import type { Collection } from '../../../model/feature/collection.js'
import type { Feature, FeatureId, Properties } from '../../../model/feature/feature.js'
import { stringifyJson } from '../../../model/feature/json.js'
import { type FeatureRecord, packFeatures } from '../../../model/feature/record.js'
import { compileFilter } from '../../../model/filter/evaluate.js'
import { relates } from '../../../model/geometry/relate.js'
import { pageOf } from '../../../model/query/page.js'
import type { Page, Query } from '../../../model/query/source.js'
import type { Clock } from '../../../runtime/clock.js'
import { DiscoError } from '../../../runtime/errors.js'
import type { MemoryIndex } from './memory-source.js'

const LOG_PAGE_CHANGES = 100
/** A real log may skip numbers, so this one does. */
const POSITION_STEP = 3

/** A change as it happened, whether or not the log shows it. */
export interface Commit extends FeatureChange {
  atMs: number
}

/**
 * A simulated database that takes writes and logs them, on top of an index that it leaves as it is. Everything here
 * happens at once: `changingSource` adds the time that it takes.
 */
export class ChangingDatabase {
  readonly collection: Collection
  /** Every change ever made, in order. Pruning does not touch it. */
  readonly history: Commit[] = []
  /** The log's end. */
  position: Position = 0
  /** When the last outage ended, and when the last period without a log did. `Infinity` while one lasts. */
  downUntilMs = -Infinity
  untrackedUntilMs = -Infinity
  private readonly originals: Map<string, FeatureRecord>
  private readonly changed = new Map<string, FeatureRecord | null>()
  private readonly keys = new Map<string, { writes: string; records: WriteResult['records'] }>()
  private readonly listeners = new Set<() => void>()
  private log: Change[] = []
  private prunedThrough: Position = 0
  private lastId: number

  constructor(
    private readonly index: MemoryIndex,
    private readonly clock: Clock
  ) {
    this.collection = index.collection
    this.originals = new Map(index.records.map(record => [String(record.id), record]))
    this.lastId = index.records.reduce(
      (highest, { id }) => (typeof id === 'number' ? Math.max(highest, Math.ceil(id)) : highest),
      0
    )
  }

  /** While it is set, every call through a source fails. */
  get isDown(): boolean {
    return this.downUntilMs === Infinity
  }

  set isDown(isDown: boolean) {
    this.downUntilMs = isDown ? Infinity : Math.min(this.downUntilMs, this.clock.now())
  }

  private get isTracked(): boolean {
    return this.untrackedUntilMs !== Infinity
  }

  feature(id: FeatureId): FeatureRecord | undefined {
    const changed = this.changed.get(String(id))
    return changed === undefined ? this.originals.get(String(id)) : (changed ?? undefined)
  }

  page(query: Query): Page {
    const kept = this.index
      .page({ ...query, after: undefined, limit: Infinity })
      .records.filter(({ id }) => !this.changed.has(String(id)))
    const changed = [...this.changed.values()]
      .filter(record => record !== null)
      .filter(compileFilter(query.filter, this.collection, relates))
    return { matched: kept.length + changed.length, ...pageOf([...kept, ...changed], query) }
  }

  /** Commits all the writes or none. In bulk, the log gets one `Reset` in place of their changes. */
  write({ writes, idempotencyKey }: WriteBatch, { isBulk = false } = {}): WriteResult {
    const earlier = idempotencyKey === undefined ? undefined : this.keys.get(idempotencyKey)
    if (earlier !== undefined) {
      if (earlier.writes !== stringifyJson(writes))
        throw new DiscoError('conflict', 'This idempotency key was used for another batch.')
      return { records: earlier.records, isReplay: true }
    }
    const staged = new Map<string, FeatureRecord | null>()
    const current = (id: FeatureId): FeatureRecord | undefined =>
      staged.has(String(id)) ? (staged.get(String(id)) ?? undefined) : this.feature(id)
    const changes = writes.map(write => {
      const change = this.changeOf(write, current)
      staged.set(String(change.id), change.after)
      return change
    })
    for (const [id, record] of staged) this.changed.set(id, record)
    for (const change of changes) {
      const commit = {
        ...change,
        collection: this.collection.id,
        position: (this.position += POSITION_STEP),
        atMs: this.clock.now()
      }
      this.history.push(commit)
      if (this.isTracked && !isBulk) this.log.push(commit)
    }
    if (this.isTracked && isBulk) this.logReset()
    const records = changes.map(({ after }) => after)
    if (idempotencyKey !== undefined) this.keys.set(idempotencyKey, { writes: stringifyJson(writes), records })
    if (this.isTracked) for (const listener of this.listeners) listener()
    return { records, isReplay: false }
  }

  readLog(after: Position | undefined): LogPage {
    const isBehind = after !== undefined && (after < this.prunedThrough || after > this.position)
    const end = {
      changes: [],
      position: this.position,
      more: false,
      isBehind,
      tracked: this.isTracked ? [this.collection.id] : []
    }
    if (after === undefined || isBehind) return end
    const start = this.log.findLastIndex(({ position }) => position <= after) + 1
    const changes = this.log.slice(start, start + LOG_PAGE_CHANGES)
    return start + changes.length < this.log.length
      ? { ...end, changes, position: changes[changes.length - 1].position, more: true }
      : { ...end, changes }
  }

  onChange(listener: () => void): () => void {
    this.listeners.add(listener)
    return () => {
      this.listeners.delete(listener)
    }
  }

  /** Empties the log, so that a reader that has not reached its end is behind. */
  prune(): void {
    this.prunedThrough = this.position
    this.log = []
  }

  /** Logs nothing until the returned function is called. */
  untrack(): () => void {
    this.untrackedUntilMs = Infinity
    return () => {
      this.untrackedUntilMs = this.clock.now()
      this.logReset()
    }
  }

  private logReset(): void {
    this.log.push({ position: (this.position += POSITION_STEP), collection: this.collection.id, isReset: true })
  }

  private changeOf(
    write: Write,
    current: (id: FeatureId) => FeatureRecord | undefined
  ): Pick<FeatureChange, 'id' | 'before' | 'after'> {
    if (write.collection !== this.collection.id)
      throw new DiscoError('not-found', `There is no collection "${write.collection}".`)
    const pack = (feature: Feature): FeatureRecord => packFeatures([feature], this.collection.typeProperty)[0]
    if (write.op === 'create') {
      const { id = this.lastId + 1, geometry, properties } = write
      if (current(id) !== undefined) throw new DiscoError('conflict', `There is already a feature with the id ${id}.`)
      if (typeof id === 'number') this.lastId = Math.max(this.lastId, Math.ceil(id))
      return { id, before: null, after: pack({ id, geometry, properties }) }
    }
    const before = checkTarget(write, current(write.id))
    if (write.op === 'delete') return { id: before.id, before, after: null }
    const { geometry, properties } = write.op === 'replace' ? write : updated(before.parse(), write)
    return { id: before.id, before, after: pack({ id: before.id, geometry, properties }) }
  }
}

function updated(feature: Feature, { geometry = feature.geometry, properties: patch = {}, add = {} }: Update): Feature {
  const properties = mergePatch(feature.properties, patch) as Properties
  for (const [name, amount] of Object.entries(add)) {
    const value = properties[name] ?? 0
    if (typeof value !== 'number' && typeof value !== 'bigint')
      throw new DiscoError('invalid', `"${name}" is not a number.`)
    const isWhole = [value, amount].every(term => Number.isInteger(Number(term)))
    properties[name] = isWhole ? BigInt(value) + BigInt(amount) : Number(value) + Number(amount)
  }
  return { id: feature.id, geometry, properties }
}
