/** Stands in for nodecache/repeats.ts in bundles, by package.json's `browser` map. */
export function repeatsIn (ids: readonly unknown[]): number[] {
  const seen = new Set()
  return ids.flatMap((id, index) => seen.size === seen.add(id).size ? index : [])
}
