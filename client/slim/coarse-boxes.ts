/** Stands in for nodecache/coarse-boxes.ts in bundles, by package.json's `browser` map. It proves nothing, so every envelope is looked at. */
export function coarseBox (): number {
  return 0
}

export class CoarseWindow {
  mayMeet (): boolean {
    return true
  }

  surelyHolds (): boolean {
    return false
  }
}
