/** Stands in for nodecache/shelving.ts in bundles, by package.json's `browser` map. A client copies no runs of bytes, so any order will do. */
export function shelvingOrder<Record> (records: readonly Record[]): Record[] {
  return [...records]
}
