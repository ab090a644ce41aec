import type { CellChange } from '../../model/change/cell-feed.js'
import type { FeatureChange } from '../../model/change/change.js'
import type { Coverage } from '../../model/change/feed.js'
import { makePatch, profileOf } from '../../model/change/patch.js'
import type { FeatureId } from '../../model/feature/feature.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { type Box, boxUnion } from '../../model/geometry/box.js'
import { BoxIndex } from '../../model/geometry/box-index.js'
import { belongsIn } from '../../model/grid/cell-content.js'
import { type Layout, cellFinder } from '../../model/grid/cells.js'
import { Job } from '../../runtime/job.js'
import type { ScopeEdit } from './poll.js'
import { type Tile, regionOf } from './tiles.js'

/** One cell or tile in a follower's scope. */
export interface Interest<Subscriber> extends Tile {
  subscriber: Subscriber
  layout: Layout
  mode: 'eager' | 'lazy' | 'area'
  types: TypeSet
  coverage: Coverage
}

/** How one change touches one follower's scope. */
export interface ScopeMatch<Subscriber> {
  isInTile: boolean
  /** Whether an eager cell held the feature before, or holds it after. */
  wasHeld: boolean
  isHeld: boolean
  lazy: Set<Interest<Subscriber>> | undefined
}

/**
 * A spatial index of all followers' scopes. Matching a change costs as much as the cells and tiles that it touches,
 * however many followers there are.
 */
export class ScopeIndex<Subscriber> {
  private readonly byCollection = new Map<string, BoxIndex<Interest<Subscriber>>>()

  add(interest: Interest<Subscriber>): void {
    const { id } = interest.layout.collection
    if (!this.byCollection.has(id)) this.byCollection.set(id, new BoxIndex())
    this.byCollection.get(id)!.add(interest, regionOf(interest.level, [interest.key]))
  }

  delete(interest: Interest<Subscriber>): void {
    this.byCollection.get(interest.layout.collection.id)?.delete(interest)
    interest.coverage.release()
  }

  match({ collection, before, after }: FeatureChange): Map<Subscriber, ScopeMatch<Subscriber>> {
    const matches = new Map<Subscriber, ScopeMatch<Subscriber>>()
    for (const record of [before, after]) {
      if (record === null) continue
      this.byCollection.get(collection)?.visit(record.envelope, interest => {
        const { subscriber, mode, key, types, layout } = interest
        if (mode !== 'area' && !belongsIn(record, key, types, layout)) return
        let match = matches.get(subscriber)
        if (match === undefined)
          matches.set(subscriber, (match = { isInTile: false, wasHeld: false, isHeld: false, lazy: undefined }))
        if (mode === 'area') match.isInTile = true
        else if (mode === 'lazy') (match.lazy ??= new Set()).add(interest)
        else match[record === before ? 'wasHeld' : 'isHeld'] = true
      })
    }
    return matches
  }
}

const patches = new WeakMap<FeatureChange, Uint8Array>()

/**
 * Reduces a change to what a cache needs. A cache that will not hold the feature is not sent it, and one that held it
 * can be sent a patch.
 */
export function cellChangeOf(change: FeatureChange, isHeld: boolean, mayPatch: boolean): CellChange {
  const { position, collection, id, before, after } = change
  const cellChange: CellChange = {
    position,
    collection,
    id,
    from: before?.envelope ?? null,
    to: after?.envelope ?? null,
    after: isHeld ? after : null
  }
  if (!isHeld || !mayPatch || before === null || after === null) return cellChange
  let patch = patches.get(change)
  if (patch === undefined) patches.set(change, (patch = makePatch(profileOf(before.json), after.json)))
  return patch.length < after.byteLength ? { ...cellChange, after: patch } : cellChange
}

/**
 * Merges the history into one change for each feature, which brings the edit's cells up to date. A cell that was merged
 * from fills at several positions may hold any version in between, so `from` encloses them all.
 */
export async function cellReplayOf(
  history: readonly FeatureChange[],
  { keys, types }: ScopeEdit,
  layout: Layout,
  wantsPatches: boolean,
  job: Job
): Promise<CellChange[]> {
  const someCellNear = cellFinder(keys, layout.grid)
  const isHeld = (record: FeatureRecord | null): boolean =>
    record !== null && someCellNear(record.envelope, key => belongsIn(record, key, types, layout))
  const merged = new Map<FeatureId, { first: FeatureChange; last: FeatureChange; from: Box | null; wasHeld: boolean }>()
  for (const change of history) {
    const { first = change, from = null, wasHeld = false } = merged.get(change.id) ?? {}
    const isHeldBefore = isHeld(change.before)
    const held = isHeldBefore ? change.before!.envelope : null
    merged.set(change.id, {
      first,
      last: change,
      from: held === null ? from : boxUnion(from ?? held, held),
      wasHeld: wasHeld || isHeldBefore
    })
    if (job.isDue) await job.pause()
  }
  const replay: CellChange[] = []
  for (const {
    first: { before },
    last,
    from,
    wasHeld
  } of merged.values()) {
    const isHeldNow = isHeld(last.after)
    if (wasHeld || isHeldNow)
      replay.push({ ...cellChangeOf({ ...last, before }, isHeldNow, wantsPatches && isHeld(before)), from })
    if (job.isDue) await job.pause()
  }
  return replay
}
