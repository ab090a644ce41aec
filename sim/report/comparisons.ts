import { SPLITS } from '../../peer/defaults.js'
import { UNIT_MS } from '../../runtime/durations.js'
import { UNIT_BYTES } from '../../runtime/sizes.js'
import type { Result } from '../engine/result.js'
import type { Options } from '../options.js'
import { paperScenarios } from '../scenarios/paper.js'

/** Fifteen runs of the paper's six hours would keep the user waiting, so they last an hour unless told otherwise. */
const DEFAULT_DURATION_MS = UNIT_MS.h
const CAPACITY_DIVISORS = [10, 50]

export interface Variant {
  label: string
  result: Result
}

/** The runs behind the paper's five plots. */
export interface Comparisons {
  durationMs: number
  patterns: Variant[]
  capacities: Variant[]
  mixSplits: Variant[]
  hotspotSplits: Variant[]
  routings: Variant[]
  /** All the runs above, each listed once. */
  runs: Result[]
}

export type Play = (scenario: string, options: Options) => Promise<Result>

/** Varies one thing at a time, on the virtual network. Of the user's options, those that are not varied carry over. */
export async function compare(
  scenario: string,
  options: Options,
  hasStreets: boolean,
  play: Play
): Promise<Comparisons> {
  const { peers, origins, seed, source, collection, latencyMs, bandwidthBytes, loss, followLoad } = options
  // Another scenario's times and sizes would mean something else in the paper's.
  const own = paperScenarios.some(({ name }) => name === scenario) ? options : {}
  const { durationMs = DEFAULT_DURATION_MS, cacheBytes, heartbeatMs } = own
  const common = {
    peers,
    origins,
    seed,
    source,
    collection,
    latencyMs,
    bandwidthBytes,
    loss,
    followLoad,
    durationMs,
    cacheBytes,
    heartbeatMs
  }
  const runs = new Map<string, Result>()
  const variants = async (list: Array<[label: string, scenario: string, change?: Options]>): Promise<Variant[]> => {
    const done: Variant[] = []
    for (const [label, name, change = {}] of list.filter(([, name]) => hasStreets || name === 'hotspot')) {
      const key = JSON.stringify([name, change])
      const result = runs.get(key) ?? (await play(name, { ...common, ...change }))
      runs.set(key, result)
      done.push({ label, result })
    }
    return done
  }
  const splits = (name: string): Promise<Variant[]> =>
    variants(SPLITS.map(split => [split, name, split === 'workload' ? {} : { split }]))
  const greedy = { learnOwners: false, hotCopies: false }
  const routed = hasStreets ? 'mix' : 'hotspot'

  const patterns = await variants(paperScenarios.map(({ name }): [string, string] => [name, name]).reverse())
  const fullBytes = patterns[0].result.cacheBytes
  const sizes = CAPACITY_DIVISORS.map(divisor => Math.ceil(fullBytes / divisor))
  const kilobytes = (bytes: number): string => `${Math.round(bytes / UNIT_BYTES.KB).toLocaleString('en')} KB a peer`
  return {
    durationMs,
    patterns,
    capacities: await variants([
      [kilobytes(fullBytes), 'hotspot'],
      ...sizes.map((bytes): [string, string, Options] => [kilobytes(bytes), 'hotspot', { cacheBytes: bytes }])
    ]),
    mixSplits: await splits('mix'),
    hotspotSplits: await splits('hotspot'),
    routings: await variants([
      ['learned owners and hot copies', routed],
      ['greedy, workload split', routed, greedy],
      ['greedy, random split', routed, { ...greedy, split: 'random' }]
    ]),
    runs: [...runs.values()]
  }
}
