import { setFlagsFromString } from 'node:v8'
import type { Peer } from '../peer.js'

const PERCENT_WHILE_EVICTING = 30
/** Zero lets V8 choose. */
const PERCENT_OTHERWISE = 0
const CHECK_MS = 250
const QUIET_CHECKS = 20

/**
 * By default V8 lets the heap grow to several times its live size between collections, and evicted cells keep their
 * buffers until then. Limiting that growth makes a warm peer collect garbage constantly, so it is limited only while
 * cells are being evicted. Only the command does this, because a library should not tune its host's collector.
 */
export function restrainHeapWhileEvicting(peer: Peer): void {
  let evicted = 0
  let quietChecks = QUIET_CHECKS
  setInterval(() => {
    const { evictedCells } = peer.status().cache
    const wasEvicting = quietChecks < QUIET_CHECKS
    quietChecks = evictedCells > evicted ? 0 : quietChecks + 1
    evicted = evictedCells
    const isEvicting = quietChecks < QUIET_CHECKS
    if (isEvicting !== wasEvicting)
      setFlagsFromString(`--heap-growing-percent=${isEvicting ? PERCENT_WHILE_EVICTING : PERCENT_OTHERWISE}`)
  }, CHECK_MS).unref()
}
