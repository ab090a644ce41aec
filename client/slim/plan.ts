/** Stands in for model/plan.ts in bundles, by package.json's `browser` map. A client has the peer explain a query. */
export function leadingPart (): undefined {}

export function planOf (): undefined {}
