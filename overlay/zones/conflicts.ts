import type { Zone } from './zone.js'

/**
 * If the other peer's zone lies more than this many levels inside ours, we give up all of ours: the pieces round it
 * most likely have other owners too. `Takeover` fills any gap that is left.
 */
const MAX_CARVE_DEPTH = 3

/**
 * What is left of our zone, given another peer's claim. Both peers apply this to the same two claims, and exactly one
 * of them gives way, so conflicts end without a vote. Clock skew only changes which one.
 */
export function yieldTo(ours: Zone, theirs: Zone, weWinTies: boolean, nowMs: number): Zone[] {
  switch (ours.relationTo(theirs)) {
    case 'apart':
    case 'inside':
    case 'older-cut':
      return [ours]
    case 'newer-cut':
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
