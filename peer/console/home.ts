import type { Collection } from '../../model/feature/collection.js'
import type { Box } from '../../model/geometry/box.js'
import { MAX_WHOLE_FEATURES } from './cluster-view.js'

/**
 * About how many features the first box holds. The map may show a few times more, since it rarely fits the box exactly.
 */
const HOME_FEATURES = 1500

/**
 * Where the map opens: around the middle of the features, and for a large collection around as many as can be drawn.
 * The extent would be too large, since a single long feature, such as a pipeline, stretches it far beyond a town.
 */
export function homeOf({ sample, extent, featureCount }: Collection): Box | null {
  if (sample.length === 0) return extent
  const share = featureCount <= MAX_WHOLE_FEATURES ? 0.9 : Math.max(0.02, Math.sqrt(HOME_FEATURES / featureCount))
  const skipped = Math.floor((sample.length * (1 - share)) / 2)
  const [xs, ys] = [0, 1].map(axis => sample.map(position => position[axis]).sort((a, b) => a - b))
  const last = sample.length - 1 - skipped
  return [xs[skipped], ys[skipped], xs[last], ys[last]]
}
