/**
 * The workloads of the push scenario: Kanitkar and Delis's prototype experiments, and the overload sweep. Each is
 * generated once, so that every strategy and scheduler gets the same work.
 */
import type { Random } from '../../runtime/random.js'
import { between, gaussian, pickSeveral } from '../engine/random.js'
import { DEPOTS, ITEMS, ITEM_BYTES } from './data/stock.js'

const TRANSACTION_INTERVAL_MS = 5000
const MEAN_ITEMS_PER_TRANSACTION = 30
const MEAN_DEADLINE_MS = 5000
const INTEREST_SHARE = 0.05
const RELATIVE_SHARE = 0.3
const PARTITIONS = 10
const ZIPF_THETA = 0.271
/** The paper gives its normal distribution only as a figure. */
const DEVIATION_PARTITIONS = 2

const ZIPF_WEIGHTS = Array.from({ length: PARTITIONS }, (_, index) => (index + 1) ** (ZIPF_THETA - 1))

export const EXPERIMENT_SETS = [
  { name: '10% updates, normal', updateShare: 0.1, partition: normalPartition },
  { name: '20% updates, normal', updateShare: 0.2, partition: normalPartition },
  { name: '10% updates, Zipf', updateShare: 0.1, partition: zipfPartition }
]

export interface Transaction {
  atMs: number
  client: number
  items: number[]
  isRelative: boolean
}

/** One client's rules. */
export function interests(random: Random): Array<{ depot: number; withinMs: number }> {
  const depots = pickSeveral(random, [...DEPOTS.keys()], INTEREST_SHARE * DEPOTS.length)
  return exponentials(random, depots.length, MEAN_DEADLINE_MS).map((withinMs, i) => ({
    depot: depots[i],
    withinMs: Math.ceil(withinMs)
  }))
}

/** Poisson arrivals, with their number fixed at its expectation, so that even a short trial has the stated load. */
export function updateTransactions(
  random: Random,
  { updateShare, partition }: (typeof EXPERIMENT_SETS)[number],
  clients: number,
  durationMs: number
): Transaction[] {
  const count = Math.ceil((clients * durationMs * updateShare) / TRANSACTION_INTERVAL_MS - 1e-9)
  return exponentials(random, count, MEAN_ITEMS_PER_TRANSACTION)
    .map(size => {
      const items = new Set<number>()
      while (items.size < Math.max(1, Math.round(size)))
        items.add(Math.floor(((partition(random) + random()) * ITEMS) / PARTITIONS))
      return {
        atMs: random() * durationMs,
        client: Math.floor(random() * clients),
        items: [...items],
        isRelative: random() < RELATIVE_SHARE
      }
    })
    .sort((a, b) => a.atMs - b.atMs)
}

/** Rewrites of whole items, of mixed sizes, that add up to this many bytes a second. */
export function rewrites(
  random: Random,
  bytesPerSecond: number,
  durationMs: number
): Array<{ atMs: number; item: number; bytes: number }> {
  return Array.from({ length: Math.ceil((bytesPerSecond * durationMs) / 1000 / ITEM_BYTES) }, () => ({
    atMs: random() * durationMs,
    item: Math.floor(random() * ITEMS),
    bytes: Math.round(between(random, 0.1, 1.9) * ITEM_BYTES)
  })).sort((a, b) => a.atMs - b.atMs)
}

/**
 * A stratified sample of an exponential distribution: one value from each of `count` equally likely ranges, in random
 * order.
 */
function exponentials(random: Random, count: number, mean: number): number[] {
  return pickSeveral(
    random,
    Array.from({ length: count }, (_, range) => -mean * Math.log(1 - (range + random()) / count)),
    count
  )
}

function normalPartition(random: Random): number {
  for (;;) {
    const partition = Math.floor(PARTITIONS / 2 + DEVIATION_PARTITIONS * gaussian(random))
    if (partition >= 0 && partition < PARTITIONS) return partition
  }
}

function zipfPartition(random: Random): number {
  let rest = random() * ZIPF_WEIGHTS.reduce((sum, weight) => sum + weight)
  return Math.max(
    0,
    ZIPF_WEIGHTS.findIndex(weight => (rest -= weight) < 0)
  )
}
