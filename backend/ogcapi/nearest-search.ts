import type { Feature } from '../../model/feature/feature.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import { type Box, WORLD, boxIntersection, boxUnion, envelopeOf } from '../../model/geometry/box.js'
import { boxGeometry } from '../../model/geometry/shape.js'
import { MAX_DISTANCE_METERS, circleBoxes, distanceMeters } from '../../model/geometry/sphere.js'
import { NearestSoFar, likelyReachMeters } from '../../model/query/nearest.js'
import type { NearestQuery } from '../../model/query/source.js'
import { Heap } from '../../runtime/heap.js'
import type { Job } from '../../runtime/job.js'
import { type Batch, halvesOf } from './crawl.js'

const RING_GROWTH = 8
/** More than the error of any distance, so that no box is passed over for a rounding. */
const SLACK_METERS = 1
/** A box that takes more requests than this is split instead. */
const FEW_REQUESTS = 2

/**
 * Reads boxes best first, starting with rings of them round the centre. A service gives a box's features in any order,
 * so a crowded box is split rather than read to its end, and its further half is often never read.
 */
export async function searchNearest(
  query: NearestQuery,
  crawl: (box: Box) => AsyncGenerator<Batch>,
  matches: (features: Feature[]) => Promise<FeatureRecord[]>,
  job: Job
): Promise<FeatureRecord[]> {
  if (query.count < 1) return []
  const best = new NearestSoFar(query)
  const queue = new Heap<{ box: Box; meters: number }>((a, b) => a.meters < b.meters)
  const enqueue = (box: Box): void =>
    queue.push({ box, meters: distanceMeters(query.center, boxGeometry(box)) - SLACK_METERS })
  /** The part of a box that may hold one of the nearest. */
  const inReach = (box: Box): Box | null => {
    const parts = circleBoxes(query.center, best.boundMeters).flatMap(each => {
      const part = boxIntersection(box, each)
      return part === null ? [] : [part]
    })
    return parts.length === 0 ? null : parts.reduce(boxUnion)
  }
  ringsRound(query).forEach(enqueue)
  for (let next; (next = queue.pop()) !== undefined && next.meters <= best.boundMeters;) {
    const box = inReach(next.box)
    if (box === null) continue
    let requests = 0
    for await (const { features, pagesInAll, hasNext } of crawl(box)) {
      await best.offer(await matches(features), job)
      const isCrowded = (pagesInAll ?? (hasNext ? ++requests + 1 : 0)) > FEW_REQUESTS
      const parts = isCrowded ? partsOf(box, features) : undefined
      if (parts === undefined) continue
      parts.forEach(enqueue)
      break
    }
  }
  return best.records
}

/**
 * Cuts the empty margin off a box that is much larger than what was found in it, since that margin would make every
 * part of the box seem near. Any other box is halved, unless most of the features found would be in both halves.
 */
function partsOf(box: Box, features: readonly Feature[]): Box[] | undefined {
  const envelopes = features.map(({ geometry }) => envelopeOf(geometry)).filter(envelope => envelope !== null)
  const found = envelopes.length === 0 ? null : envelopes.reduce(boxUnion)
  const halves = found === null ? undefined : halvesOf(box, found)
  const inBoth = envelopes.filter(envelope => halves?.every(half => boxIntersection(half, envelope) !== null))
  if (halves === undefined || inBoth.length >= envelopes.length / 2) return undefined
  const [west, south, east, north] = found!
  const pad = Math.max(east - west, north - south) / 8
  const inner = boxIntersection(box, [west - pad, south - pad, east + pad, north + pad])
  const areaOf = (each: Box): number => (each[2] - each[0]) * (each[3] - each[1])
  return inner !== null && areaOf(inner) < areaOf(box) / 4 ? [inner, ...frameOf(inner, box)] : halves
}

/** Up to four boxes that fill `outer` round `inner`. */
function frameOf(inner: Box, outer: Box): Box[] {
  const sides: Box[] = [
    [outer[0], outer[1], outer[2], inner[1]],
    [outer[0], inner[3], outer[2], outer[3]],
    [outer[0], inner[1], inner[0], inner[3]],
    [inner[2], inner[1], outer[2], inner[3]]
  ]
  return sides.filter(box => box[0] < box[2] && box[1] < box[3])
}

/** Boxes that cover the world: a square round the centre that reaches the data, and four for each wider square. */
function ringsRound(query: NearestQuery): Box[] {
  const [x, y] = query.center
  const [west, south, east, north] = query.collection.extent ?? WORLD
  const square = (half: number): Box => boxIntersection([x - half, y - half, x + half, y + half], WORLD) ?? WORLD
  const gap = Math.max(0, west - x, x - east, south - y, y - north)
  let half = gap + (180 * likelyReachMeters(query)) / MAX_DISTANCE_METERS
  const boxes = [square(half)]
  for (; half < 360; half *= RING_GROWTH) boxes.push(...frameOf(square(half), square(half * RING_GROWTH)))
  return boxes
}
