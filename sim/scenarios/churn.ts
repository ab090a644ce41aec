import { fork } from '../engine/random.js'
import { FaultInjector } from '../workload/fault-injector.js'
import { variedQuestion } from '../workload/questions.js'
import type { Scenario } from './scenario.js'

const QUERIES_PER_HEARTBEAT = 8
const CALM_HEARTBEATS = 10

export const churn: Scenario = {
  name: 'churn',
  summary: 'kills, leaves, pauses, partitions, joins and restarts under traffic; then the overlay must heal',
  defaults: { peers: 16, origins: 3, durationMs: 60_000, heartbeatMs: 1000, speed: 2 },
  cacheFeatures: 600,
  townBlocks: 16,
  async play(run) {
    const { durationMs, heartbeatMs } = run.settings
    const random = fork(run.random)
    const ask = (forMs: number): Promise<void> =>
      run.askEvery(heartbeatMs / QUERIES_PER_HEARTBEAT, forMs, () => variedQuestion(random, run.dataset))
    await run.join()
    await Promise.all([run.grow(CALM_HEARTBEATS * heartbeatMs), ask(CALM_HEARTBEATS * heartbeatMs)])
    const injector = new FaultInjector(run)
    await Promise.all([injector.inject(durationMs), ask(durationMs)])
    const [healMs] = await Promise.all([injector.heal().then(() => run.settle()), ask(CALM_HEARTBEATS * heartbeatMs)])
    run.details.healSeconds = healMs / 1000
    await run.join(false)
    run.markLastJoin()
    await ask(CALM_HEARTBEATS * heartbeatMs)
  }
}
