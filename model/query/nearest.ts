import { DiscoError } from '../../runtime/errors.js'
import type { Job } from '../../runtime/job.js'
import type { Collection } from '../feature/collection.js'
import { type FeatureId, compareIds } from '../feature/feature.js'
import { type FeatureRecord, packRecords } from '../feature/record.js'
import { and } from '../filter/expression.js'
import type { Point } from '../geometry/box.js'
import { boxGeometry } from '../geometry/shape.js'
import { MAX_DISTANCE_METERS, distanceMeters, recordDistanceMeters } from '../geometry/sphere.js'
import type { NearestQuery, Queryable } from './source.js'

const MAX_PAGE_SIZE = 10_000
const MIN_PROBE_SIZE = 512
/** Grids are chosen so that a cell among the data holds about this many features, or more. */
const FEATURES_PER_CELL = 100
/** Bisection alone would reach the last bit of a distance well within this. */
const MAX_PROBES = 256

/**
 * The `count` matches nearest to the centre, nearest first, ties in id order.
 *
 * It queries circles, reading a limited number of features from each. Once `count` are known, the furthest is an upper
 * bound on the answer's distances. The answer is final when a circle just inside that bound has been read whole. Ties
 * at the bound need no further query: pages come lowest id first, so any feature that was read came with all those at
 * its distance that have lower ids.
 */
export async function nearest(layer: Queryable, query: NearestQuery, signal?: AbortSignal): Promise<FeatureRecord[]> {
  const { collection, center, count } = query
  if (count < 1) return []
  const maxMeters = Math.min(query.radiusMeters ?? Infinity, MAX_DISTANCE_METERS)
  const best = new NearestSoFar(query)
  const gapMeters = metersToData(collection, center)
  let reachMeters = likelyReachMeters(query)
  let radiusMeters = Math.min(maxMeters, gapMeters + reachMeters)
  /** Every match within this has been seen. */
  let clearedMeters = -1
  let lastSpreadMeters = Infinity
  /** How far inside the bound the next circle is drawn. */
  let strideMeters = 0

  for (let probes = 0; probes < MAX_PROBES; probes++) {
    const { isWhole, spreadMeters } = await probe(layer, query, radiusMeters, best, signal)
    if (isWhole) clearedMeters = radiusMeters
    const insideMeters = best.isFull ? justBelow(best.boundMeters) : maxMeters
    if (clearedMeters >= insideMeters) return best.records

    if (!best.isFull) {
      reachMeters *= best.size === 0 ? 8 : Math.max(2, Math.min(8, 1.5 * Math.sqrt(count / best.size)))
      radiusMeters = Math.min(maxMeters, gapMeters + reachMeters)
      continue
    }
    if (!isWhole) {
      // Where ids are unrelated to place, a page is a fair sample and the bound closes in fast. Where they follow
      // place, each page is one more thin ring, so the search takes growing strides and then bisects.
      strideMeters =
        strideMeters === 0 && spreadMeters <= lastSpreadMeters / 2 ? 0 : 16 * Math.max(strideMeters, spreadMeters)
      if (spreadMeters === 0 && lastSpreadMeters === 0) strideMeters ||= reachMeters
      lastSpreadMeters = spreadMeters
    }
    // A whole circle that came within one page's spread of the bound leaves little more than a page to read.
    const isClose = isWhole && (insideMeters - clearedMeters <= lastSpreadMeters || lastSpreadMeters === 0)
    const middleMeters = (Math.max(0, clearedMeters) + insideMeters) / 2
    radiusMeters =
      isClose || middleMeters <= clearedMeters ? insideMeters : Math.max(middleMeters, insideMeters - strideMeters)
  }
  throw new DiscoError('unavailable', 'the features kept moving during the search for the nearest; try again')
}

/** A guess, from the grid, at the radius that holds the features wanted where the centre lies among the data. */
export function likelyReachMeters({ collection, count }: NearestQuery): number {
  return (2 ** -collection.gridLevel / 180) * MAX_DISTANCE_METERS * Math.sqrt((count + 4) / FEATURES_PER_CELL)
}

/**
 * Reads the circle's matches with the lowest ids into `best`. `isWhole` says that those were all its matches.
 * `spreadMeters` is the range of their distances.
 */
async function probe(
  layer: Queryable,
  query: NearestQuery,
  radiusMeters: number,
  best: NearestSoFar,
  signal?: AbortSignal
): Promise<{ isWhole: boolean; spreadMeters: number }> {
  const filter = and([query.filter, { op: 'near', center: query.center, radiusMeters }])
  let least = Infinity
  let most = 0
  let after: FeatureId | undefined
  for (let wanted = Math.max(MIN_PROBE_SIZE, 4 * query.count); wanted > 0;) {
    signal?.throwIfAborted()
    const limit = Math.min(wanted, MAX_PAGE_SIZE)
    const { records, more } = await layer.query(
      { collection: query.collection.id, filter, limit, after, count: false },
      signal
    )
    for (const meters of await best.offer(records)) {
      least = Math.min(least, meters)
      most = Math.max(most, meters)
    }
    if (!more) return { isWhole: true, spreadMeters: 0 }
    if (records.length === 0) throw new DiscoError('internal', 'a page announced more features but held none')
    after = records[records.length - 1].id
    wanted -= records.length
  }
  return { isWhole: false, spreadMeters: most - least }
}

/** The nearest records seen so far, in order. */
export class NearestSoFar {
  private entries: Array<{ record: FeatureRecord; meters: number }> = []
  private readonly keptIds = new Set<FeatureId>()

  constructor(private readonly query: Pick<NearestQuery, 'center' | 'count' | 'radiusMeters'>) {}

  get size(): number {
    return this.entries.length
  }

  get isFull(): boolean {
    return this.size === this.query.count
  }

  /** Nothing further away can be among the nearest. */
  get boundMeters(): number {
    return this.isFull
      ? this.entries[this.size - 1].meters
      : Math.min(this.query.radiusMeters ?? Infinity, MAX_DISTANCE_METERS)
  }

  get records(): FeatureRecord[] {
    return this.entries.map(({ record }) => record)
  }

  /**
   * Keeps those of the records that are among the nearest. A record replaces an earlier one of its id. Returns the
   * distances of them all.
   */
  async offer(records: readonly FeatureRecord[], job?: Job): Promise<number[]> {
    const { entries, keptIds, query } = this
    const offered = []
    for (const record of records) {
      if (job?.isDue === true) await job.pause()
      offered.push({ record, meters: recordDistanceMeters(query.center, record) })
    }
    const repeated = new Set(records.filter(({ id }) => keptIds.delete(id)).map(({ id }) => id))
    if (repeated.size > 0) this.entries = entries.filter(({ record }) => !repeated.has(record.id))
    const { boundMeters } = this
    const near = offered.filter(({ meters }) => meters <= boundMeters)
    if (near.length > 0) {
      // A record keeps its whole pack in memory, so it is copied out of it.
      packRecords(near.map(({ record }) => record)).forEach((record, i) => {
        this.entries.push({ record, meters: near[i].meters })
        keptIds.add(record.id)
      })
      this.entries.sort((a, b) => a.meters - b.meters || compareIds(a.record.id, b.record.id))
      for (const { record } of this.entries.splice(query.count)) keptIds.delete(record.id)
    }
    return offered.map(({ meters }) => meters)
  }
}

/** Only a hint for the first circle: the extent may be out of date. */
function metersToData({ extent }: Collection, center: Point): number {
  return extent === null ? 0 : distanceMeters(center, boxGeometry(extent))
}

/** The greatest floating-point number below a distance, or a negative one below 0. */
function justBelow(meters: number): number {
  return meters === 0 ? -1 : meters * (1 - 2 ** -53)
}
