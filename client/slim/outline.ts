/** Stands in for model/geometry/outline.ts in bundles, by package.json's `browser` map. That is a server's fast path, and 1 KB. */
export function outlineIntersectsBox (): undefined {
  return undefined
}
