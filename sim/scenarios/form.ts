import { sleep } from '../../runtime/clock.js'
import { PeerCounterDelta, ratio } from '../engine/metrics.js'
import { fork } from '../engine/random.js'
import { variedQuestion } from '../workload/questions.js'
import type { Scenario } from './scenario.js'

/** Joins under way at once, as a share of the peers that serve already. */
const JOINING_SHARE = 1 / 8
const MAX_JOINING = 16
const QUERIES = 2000
/** Each client waits for its answer, so that real peers on one thread are not asked faster than it can serve. */
const CLIENTS = 32
const IDLE_HEARTBEATS = 4

export const form: Scenario = {
  name: 'form',
  summary: 'peers join as fast as they can, rest, then answer queries; reports hops and upkeep',
  defaults: { peers: 100, durationMs: 40_000, heartbeatMs: 5000, speed: 1 },
  async play(run) {
    const {
      cluster,
      details,
      settings: { peers, durationMs, heartbeatMs }
    } = run
    while (cluster.members.length < peers) {
      const joining = Math.min(
        MAX_JOINING,
        peers - cluster.members.length,
        Math.ceil(cluster.members.length * JOINING_SHARE) || 1
      )
      const first = cluster.members.length
      await Promise.all(Array.from({ length: joining }, (_, index) => run.join(first + index < run.settings.origins)))
    }
    run.markLastJoin()
    details.joinedSeconds = run.elapsedMs / 1000
    details.formedSeconds = details.joinedSeconds + (await run.settle()) / 1000
    const maintenance = new PeerCounterDelta(cluster, 'upkeepMessages')
    const idleSinceMs = run.elapsedMs
    await sleep(run.clock, IDLE_HEARTBEATS * heartbeatMs)
    details.upkeepPerPeerPerBeat = maintenance.spread().mean / ((run.elapsedMs - idleSinceMs) / heartbeatMs)
    details.meanNeighbors = ratio(
      cluster.serving.flatMap(({ node }) => node.status().neighbors).length,
      cluster.serving.length
    )
    const random = fork(run.random)
    const startMs = run.elapsedMs
    let asked = 0
    await Promise.all(
      Array.from({ length: CLIENTS }, async () => {
        while (asked < QUERIES) {
          await run.sleepUntil(startMs + (asked++ * durationMs) / QUERIES)
          await run.ask(variedQuestion(random, run.dataset))
        }
      })
    )
  }
}
