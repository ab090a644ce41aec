/** Simpler ways to keep an edge fresh. The simulator plugs them into peers, as baselines to compare DiSCO with. */
import type { FetchOptions, Snapshot } from '../../model/grid/cell-source.js'
import type { Description } from '../../model/grid/cells.js'
import { ParentClient } from '../../origin/parent-client.js'
import type { NodeSettings } from '../../peer/node/peer-node.js'
import { Follower } from '../../push/sync/follower.js'
import type { Poll, PollResponse } from '../../push/sync/poll.js'

/** A peer's settings, with the switches that only the simulator has. */
export interface SimulatedSettings extends NodeSettings {
  /** If false, an edge is sent every change, and not only those in its cached cells. True by default. */
  scoping?: boolean
  /** If false, an edge is sent whole features and cells where patches and digests would do. True by default. */
  deltas?: boolean
}

/** Turns the switches into plug-ins. They have no effect at an origin. */
export function withBaselines(
  { scoping = true, deltas = true, ...settings }: SimulatedSettings,
  isOrigin: boolean,
  collections: readonly string[]
): NodeSettings {
  const plugins = [...(settings.plugins ?? [])]
  if (!deltas) plugins.push({ ParentClient: WholeFeatureClient })
  if (!scoping) plugins.push({ Follower: unscopedFollower(collections, settings.updates === 'lazy') })
  // Without scoping, `lazy` means polling on demand. The edge then gets all changes anyway, so it applies them eagerly.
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

/**
 * A follower that subscribes to whole collections. With `isOnDemand` it polls only when a query needs fresher cells.
 */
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
