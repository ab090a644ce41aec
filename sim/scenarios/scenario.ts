import type { Random } from '../../runtime/random.js'
import type { Checker } from '../checkers/checker.js'
import type { SimulatedSettings } from '../engine/baselines.js'
import type { Run } from '../engine/run.js'
import type { Options, Settings } from '../options.js'
import type { Dataset } from '../workload/data/dataset.js'

export interface Scenario {
  name: string
  summary: string
  defaults: Options & Pick<Settings, 'peers' | 'durationMs' | 'heartbeatMs' | 'speed'>
  /** A peer's cache holds this many features of mean size, unless the options give its bytes. 10,000 by default. */
  cacheFeatures?: number
  /** The width of the generated town. */
  townBlocks?: number
  /** In place of the town, for a scenario that can use no other data. */
  dataset?: () => Dataset
  /** The back end takes writes and logs them: see `Cluster.database`. */
  hasWrites?: boolean
  /** What all peers have beyond the run's settings, and what each draws for itself as it starts. */
  nodeSettings?: SimulatedSettings
  settingsOfPeer?: (random: Random) => SimulatedSettings
  /** Beside those that every run has. */
  checkers?: Checker[]
  play: (run: Run) => Promise<void>
}
