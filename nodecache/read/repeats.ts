import type { FeatureId } from '../../model/feature/feature.js'

/** Reused between calls. A call that needs a larger table allocates its own. */
const table = new Int32Array(16_384)

/**
 * The indexes, in rising order, of the ids that repeat an earlier one. Integers go in an open-addressing hash table,
 * which is several times faster than a `Set`.
 */
export function repeatsIn(ids: readonly FeatureId[]): number[] {
  const bits = 33 - Math.clz32(ids.length)
  const size = 1 << bits
  /** Each entry is an index into `ids` plus 1, or 0 if it is free. */
  const places = size > table.length ? new Int32Array(size) : table.fill(0, 0, size)
  const repeats: number[] = []
  let others: Set<FeatureId> | undefined
  for (let index = 0; index < ids.length; index++) {
    const id = ids[index]
    if (typeof id === 'number' && Number.isSafeInteger(id)) {
      let at = Math.imul(id ^ Math.imul(id / 2 ** 32, 0x85ebca77), 0x9e3779b1) >>> (32 - bits)
      while (places[at] !== 0 && ids[places[at] - 1] !== id) at = (at + 1) & (size - 1)
      if (places[at] === 0) places[at] = index + 1
      else repeats.push(index)
    } else if ((others ??= new Set()).size === others.add(id).size) {
      repeats.push(index)
    }
  }
  return repeats
}
