import { setFlagsFromString } from 'node:v8'
import type { Peer } from '../peer.js'

const PERCENT_WHILE_EVICTING = 30
/** V8 reads this as leaving the choice to it. */
const PERCENT_OTHERWISE = 0
const CHECK_MS = 250
const QUIET_CHECKS = 20

/**
 * Left alone, V8 lets the heap grow to several times its live size between collections, and evicted cells keep their
 * buffers until then. Holding it back makes a warm peer collect without pause, so that is done only while cells are
 * being evicted. Only the command does this: a library has no say in its host's collector.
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
