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
  /** The width of the generated town, in blocks. */
  townBlocks?: number
  /** Replaces the town, for a scenario that works only on its own data. */
  dataset?: () => Dataset
  /** The back end takes writes and logs them: see `Cluster.database`. */
  hasWrites?: boolean
  /** Settings for every peer, on top of the run's. */
  nodeSettings?: SimulatedSettings
  /** Further settings for one peer, drawn as it starts. */
  settingsOfPeer?: (random: Random) => SimulatedSettings
  /** Checkers to run besides the standard ones. */
  checkers?: Checker[]
  play: (run: Run) => Promise<void>
}
