import type { FeatureChange, Position } from '../../model/change/change.js'
import { makePatch, profileOf } from '../../model/change/patch.js'
import { versionOf } from '../../model/feature/version.js'

/** A subscriber further behind than this many versions gets the feature. */
const MAX_OPERATIONS = 4
/** An operation's objects and its share of the list's, beside the patch. */
const OPERATION_BYTES = 400
/** The list of a feature that has not changed for this long goes. */
const MAX_AGE_MS = 120_000
/**
 * Finding a Map's first entry costs as many steps as entries were lately deleted before it, so it is not done for each
 * change.
 */
const SWEEP_MS = 1000

/** A relative update: a patch that fits one version. */
interface Operation {
  position: Position
  seenMs: number
  from: string
  to: string
  patch: Uint8Array
}

/**
 * Each feature's last few updates, which all its subscribers share. The lists longest unchanged make room for others.
 */
export class PrecedenceLists {
  private readonly lists = new Map<string, Operation[]>()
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
      ...list.slice(1 - MAX_OPERATIONS),
      { position, seenMs, from: versionOf(before), to: versionOf(after), patch }
    ]
    this.lists.set(key, kept)
    this.bytes += bytesOf(kept)
    if (this.bytes <= this.maxBytes && seenMs - this.sweptMs < SWEEP_MS) return
    this.sweptMs = seenMs
    for (const [oldest, operations] of this.lists) {
      const isOld = seenMs - operations.at(-1)!.seenMs > MAX_AGE_MS
      if (!isOld && this.bytes <= this.maxBytes) break
      this.drop(oldest)
      if (!isOld) this.onFull()
    }
  }

  /**
   * The patches that lead from version `base` to the outcome of the change, if all are here and weigh less than
   * `maxBytes`.
   */
  patchesFor(
    change: Pick<FeatureChange, 'collection' | 'id' | 'position'>,
    base: string,
    maxBytes: number
  ): Uint8Array[] | undefined {
    const list = this.lists.get(keyOf(change)) ?? []
    const patches: Uint8Array[] = []
    for (let i = list.findIndex(({ position }) => position === change.position), bytes = 0; i >= 0; i--) {
      const { from, to, patch } = list[i]
      // A change that nobody here took patches for is missing from the list.
      if (patches.length > 0 && to !== list[i + 1].from) return undefined
      if ((bytes += patch.length) >= maxBytes) return undefined
      patches.unshift(patch)
      if (from === base) return patches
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

function bytesOf(list: readonly Operation[]): number {
  return list.reduce((sum, { patch }) => sum + OPERATION_BYTES + patch.length, 0)
}
