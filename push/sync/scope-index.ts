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
import type { Layout } from '../../model/grid/cells.js'
import type { ScopeEdit } from './poll.js'
import { type Tile, regionOf } from './tiles.js'

/** One tile of a follower's scope. */
export interface Interest<Owner> extends Tile {
  owner: Owner
  layout: Layout
  mode: 'eager' | 'lazy' | 'area'
  types: TypeSet
  coverage: Coverage
}

/** What one change means for one follower. */
export interface Concern<Owner> {
  isInArea: boolean
  /** Whether an eager cell held the feature before, or holds it after. */
  wasHeld: boolean
  isHeld: boolean
  lazy: Set<Interest<Owner>> | undefined
}

/** The scopes of all a parent's followers. A change costs the tiles it touches, not the followers there are. */
export class ScopeIndex<Owner> {
  private readonly byCollection = new Map<string, BoxIndex<Interest<Owner>>>()

  add(interest: Interest<Owner>): void {
    const { id } = interest.layout.collection
    if (!this.byCollection.has(id)) this.byCollection.set(id, new BoxIndex())
    this.byCollection.get(id)!.add(interest, regionOf(interest.level, [interest.key]))
  }

  delete(interest: Interest<Owner>): void {
    this.byCollection.get(interest.layout.collection.id)?.delete(interest)
    interest.coverage.release()
  }

  concerns({ collection, before, after }: FeatureChange): Map<Owner, Concern<Owner>> {
    const concerns = new Map<Owner, Concern<Owner>>()
    for (const record of [before, after]) {
      if (record === null) continue
      this.byCollection.get(collection)?.visit(record.envelope, interest => {
        const { owner, mode, key, types, layout } = interest
        if (mode !== 'area' && !belongsIn(record, key, types, layout)) return
        let concern = concerns.get(owner)
        if (concern === undefined)
          concerns.set(owner, (concern = { isInArea: false, wasHeld: false, isHeld: false, lazy: undefined }))
        if (mode === 'area') concern.isInArea = true
        else if (mode === 'lazy') (concern.lazy ??= new Set()).add(interest)
        else concern[record === before ? 'wasHeld' : 'isHeld'] = true
      })
    }
    return concerns
  }
}

const patches = new WeakMap<FeatureChange, Uint8Array>()

/**
 * The change for a cache. One that will not hold the feature need not be sent it, and one that held it can be sent a
 * patch.
 */
export function cellChangeOf(change: FeatureChange, isHeld: boolean, mayPatch: boolean): CellChange {
  const { position, collection, id, before, after } = change
  const told: CellChange = {
    position,
    collection,
    id,
    from: before?.envelope ?? null,
    to: after?.envelope ?? null,
    after: isHeld ? after : null
  }
  if (!isHeld || !mayPatch || before === null || after === null) return told
  let patch = patches.get(change)
  if (patch === undefined) patches.set(change, (patch = makePatch(profileOf(before.json), after.json)))
  return patch.length < after.byteLength ? { ...told, after: patch } : told
}

/**
 * What brings the edit's cells from its position to the history's end: one change for each feature. A cell that was put
 * together from several positions may hold any version in between, so `from` goes round them all.
 */
export function cellReplayOf(
  history: readonly FeatureChange[],
  { keys, types }: ScopeEdit,
  layout: Layout,
  wantsPatches: boolean
): CellChange[] {
  const cells = new Set(keys)
  const isHeld = (record: FeatureRecord | null): boolean =>
    record?.envelope != null &&
    (layout.grid.touching(record.envelope, keys.length) ?? keys).some(
      key => cells.has(key) && belongsIn(record, key, types, layout)
    )
  const merged = new Map<FeatureId, { first: FeatureChange; last: FeatureChange; from: Box | null }>()
  for (const change of history) {
    const { first = change, from = null } = merged.get(change.id) ?? {}
    const held = isHeld(change.before) ? change.before!.envelope : null
    merged.set(change.id, { first, last: change, from: held === null ? from : boxUnion(from ?? held, held) })
  }
  return [...merged.values()].flatMap(({ first: { before }, last, from }) => {
    const isHeldNow = isHeld(last.after)
    return from === null && !isHeldNow
      ? []
      : { ...cellChangeOf({ ...last, before }, isHeldNow, wantsPatches && isHeld(before)), from }
  })
}
