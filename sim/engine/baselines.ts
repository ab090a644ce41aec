import type { FetchOptions, Snapshot } from '../../model/grid/cell-source.js'
import type { Description } from '../../model/grid/cells.js'
import { ParentClient } from '../../origin/parent-client.js'
import type { NodeSettings } from '../../peer/node/peer-node.js'
import { Follower } from '../../push/sync/follower.js'
import type { Poll, PollResponse } from '../../push/sync/poll.js'

/** Simpler ways to keep an edge fresh, which the simulator plugs into peers to compare DiSCO's own way with. */

/** A peer's settings, with the switches that only the simulator has. */
export interface SimulatedSettings extends NodeSettings {
  /** Off, an edge is sent every change, and not only those in its cached cells. On by default. */
  scoping?: boolean
  /** Off, an edge is sent whole features and cells where patches and digests would do. On by default. */
  deltas?: boolean
}

/** The settings of a node that behaves as the switches say. They change nothing at an origin. */
export function withBaselines(
  { scoping = true, deltas = true, ...settings }: SimulatedSettings,
  isOrigin: boolean,
  collections: readonly string[]
): NodeSettings {
  const plugins = [...(settings.plugins ?? [])]
  if (!deltas) plugins.push({ ParentClient: WholeFeatureClient })
  if (!scoping) plugins.push({ Follower: unscopedFollower(collections, settings.updates === 'lazy') })
  // A lazy edge without scoping fetches all changes when it must, so it applies each and marks no cell as outdated.
  return { ...settings, plugins, updates: scoping || isOrigin ? settings.updates : 'eager' }
}

class WholeFeatureClient extends ParentClient {
  override fetchCells(description: Description, options: FetchOptions): Promise<Snapshot> {
    return super.fetchCells(description, { ...options, held: undefined })
  }

  override poll(poll: Poll, signal: AbortSignal): Promise<PollResponse> {
    return super.poll({ ...poll, wantsPatches: false }, signal)
  }
}

/** It follows all of each collection. With `isOnDemand` it polls only when a query needs fresher cells. */
function unscopedFollower(collections: readonly string[], isOnDemand: boolean): typeof Follower {
  return class extends Follower {
    constructor(...parts: ConstructorParameters<typeof Follower>) {
      super(...parts)
      for (const collection of collections) this.cover(collection, null)
    }

    protected override get keepsPollOpen(): boolean {
      return !isOnDemand && super.keepsPollOpen
    }
  }
}
