import type { Zone } from './zone.js'

/**
 * Carving a much smaller zone out would leave pieces that other peers most likely hold. Gap repair does that better.
 */
const MAX_CARVE_DEPTH = 3

/**
 * What is left of our zone, given another peer's claim. Both peers apply this to the same two claims, and exactly
 * one of them gives way, so conflicts end without a vote (invariant 3). Clock skew only changes who.
 */
export function yieldTo(ours: Zone, theirs: Zone, weWinTies: boolean, nowMs: number): Zone[] {
  switch (ours.relationTo(theirs)) {
    case 'apart':
    case 'inside':
    case 'senior':
      return [ours]
    case 'junior':
      return []
    case 'same':
      return ours.sinceMs < theirs.sinceMs || (ours.sinceMs === theirs.sinceMs && weWinTies) ? [ours] : []
    case 'contains': {
      const levels = theirs.depth - ours.depth
      if (levels > MAX_CARVE_DEPTH) return []
      return Array.from({ length: levels }, (_, i) => theirs.ancestor(ours.depth + i + 1, nowMs).sibling())
    }
  }
}
