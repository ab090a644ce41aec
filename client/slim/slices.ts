/** Stands in for model/slices.ts in bundles, by package.json's `browser` map. A client has no crowd of queries. */
export class Slices {}
