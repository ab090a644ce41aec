import type { FeatureChange, Position } from '../../model/change/change.js'
import { makePatch, profileOf } from '../../model/change/patch.js'
import { versionOf } from '../../model/feature/version.js'

/** A subscriber that is more versions behind than this is sent the whole feature. */
const MAX_PATCHES = 4
/** An estimate of what a patch's objects, and its share of the list's, add to its bytes. */
const PATCH_OVERHEAD_BYTES = 400
/** A feature's list is dropped once the feature has not changed for this long. */
const MAX_AGE_MS = 120_000
/**
 * Old lists are swept this often, and not on each change. V8 finds a Map's first entry by stepping over all the entries
 * that were lately deleted before it.
 */
const SWEEP_MS = 1000

/** A patch that turns version `from` of a feature into version `to`. */
interface VersionPatch {
  position: Position
  seenMs: number
  from: string
  to: string
  patch: Uint8Array
}

/**
 * A precedence list holds the patches of one feature's last few updates, in order, for all its subscribers. When the
 * lists exceed `maxBytes`, those of the features that changed least recently are dropped.
 */
export class PrecedenceLists {
  private readonly lists = new Map<string, VersionPatch[]>()
  private bytes = 0
  private sweptMs = -Infinity

  constructor(
    private readonly maxBytes: number,
    private readonly onFull: () => void
  ) {}

  /** Adds the change, unless it is there already or is not an update. */
  add(change: FeatureChange, seenMs: number): void {
    const { position, before, after } = change
    const key = keyOf(change)
    const list = this.lists.get(key) ?? []
    if (before === null || after === null || position <= (list.at(-1)?.position ?? -Infinity)) return
    this.drop(key)
    const patch = makePatch(profileOf(before.json), after.json)
    const kept = [
      ...list.slice(1 - MAX_PATCHES),
      { position, seenMs, from: versionOf(before), to: versionOf(after), patch }
    ]
    this.lists.set(key, kept)
    this.bytes += bytesOf(kept)
    if (this.bytes <= this.maxBytes && seenMs - this.sweptMs < SWEEP_MS) return
    this.sweptMs = seenMs
    for (const [oldest, patches] of this.lists) {
      const isOld = seenMs - patches.at(-1)!.seenMs > MAX_AGE_MS
      if (!isOld && this.bytes <= this.maxBytes) break
      this.drop(oldest)
      if (!isOld) this.onFull()
    }
  }

  /**
   * The patches that lead from `baseVersion` to the outcome of the change, if all are here and together take less than
   * `maxBytes`.
   */
  patchesFor(
    change: Pick<FeatureChange, 'collection' | 'id' | 'position'>,
    baseVersion: string,
    maxBytes: number
  ): Uint8Array[] | undefined {
    const list = this.lists.get(keyOf(change)) ?? []
    const patches: Uint8Array[] = []
    for (let i = list.findIndex(({ position }) => position === change.position), bytes = 0; i >= 0; i--) {
      const { from, to, patch } = list[i]
      // The list has a gap where the feature changed while no watch on this peer wanted patches for it.
      if (patches.length > 0 && to !== list[i + 1].from) return undefined
      if ((bytes += patch.length) >= maxBytes) return undefined
      patches.unshift(patch)
      if (from === baseVersion) return patches
    }
    return undefined
  }

  private drop(key: string): void {
    this.bytes -= bytesOf(this.lists.get(key) ?? [])
    this.lists.delete(key)
  }
}

function keyOf({ collection, id }: Pick<FeatureChange, 'collection' | 'id'>): string {
  return `${collection.length} ${collection}${id}`
}

function bytesOf(list: readonly VersionPatch[]): number {
  return list.reduce((sum, { patch }) => sum + PATCH_OVERHEAD_BYTES + patch.length, 0)
}
