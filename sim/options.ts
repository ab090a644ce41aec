import { SPLITS } from '../peer/defaults.js'
import { UNIT_MS } from '../runtime/durations.js'
import { DiscoError } from '../runtime/errors.js'
import { UNIT_BYTES } from '../runtime/sizes.js'

export const NETWORKS = ['virtual', 'libp2p'] as const

/** All that a run depends on. Each has a flag of the same name, without the unit. Times are the scenario's. */
export interface Settings {
  peers: number
  /** How many of the peers are origins. */
  origins: number
  seed: number
  network: (typeof NETWORKS)[number]
  /** A file, database or OGC API to read in place of the generated town. */
  source?: string
  collection?: string
  split: (typeof SPLITS)[number]
  cacheBytes: number
  durationMs: number
  heartbeatMs: number
  learnOwners: boolean
  hotCopies: boolean
  /** If unset, zones follow load only under the `workload` split. */
  followLoad?: boolean
  /** Virtual network: mean one-way latency. */
  latencyMs: number
  /** Virtual network: each peer's uplink, in bytes a second. */
  bandwidthBytes: number
  /** Virtual network: the chance that a write must be sent again. */
  loss: number
  /** libp2p: seconds of the scenario in one real second. */
  speed: number
}

export type Options = Partial<Settings>

const RANGES: Partial<Record<keyof Settings, { low: number; high: number; isWhole?: boolean }>> = {
  peers: { low: 1, high: 20_000, isWhole: true },
  origins: { low: 1, high: 20_000, isWhole: true },
  seed: { low: 0, high: 2 ** 32 - 1, isWhole: true },
  cacheBytes: { low: 1, high: UNIT_BYTES.TB, isWhole: true },
  durationMs: { low: UNIT_MS.s, high: 30 * UNIT_MS.d },
  heartbeatMs: { low: 10, high: UNIT_MS.d },
  latencyMs: { low: 0, high: UNIT_MS.m },
  bandwidthBytes: { low: UNIT_BYTES.KB, high: UNIT_BYTES.TB, isWhole: true },
  loss: { low: 0, high: 0.5 },
  speed: { low: 0.01, high: 10_000 }
}

function flagOf(name: string): string {
  return `--${name.replace(/(Ms|Bytes)$/, '').replace(/[A-Z]/g, letter => `-${letter.toLowerCase()}`)}`
}

/** A value as its flag takes it, in the largest unit that loses nothing. */
function flagValue(name: string, value: number): string {
  const units = Object.entries(name.endsWith('Ms') ? UNIT_MS : name.endsWith('Bytes') ? UNIT_BYTES : { '': 1 })
  const [unit, factor] = units.findLast(([, factor]) => value >= factor && value % factor === 0) ?? units[0]
  return `${value / factor}${unit}`
}

export function checkOptions(options: Options): void {
  const refuse = (message: string): never => {
    throw new DiscoError('invalid', message)
  }
  for (const [name, { low, high, isWhole = false }] of Object.entries(RANGES)) {
    const value = options[name as keyof Settings] as number | undefined
    if (value === undefined || (value >= low && value <= high && (!isWhole || Number.isInteger(value)))) continue
    const range = `from ${flagValue(name, low)} to ${flagValue(name, high)}`
    refuse(`${flagOf(name)} must be a ${isWhole ? 'whole ' : ''}number ${range}, not ${flagValue(name, value)}.`)
  }
  const { network = 'virtual', split = 'workload' } = options
  if (!NETWORKS.includes(network)) refuse(`--network must be ${NETWORKS.join(' or ')}, not "${network}".`)
  if (!SPLITS.includes(split)) refuse(`--split must be one of ${SPLITS.join(', ')}, not "${split}".`)
  if (options.collection !== undefined && options.source === undefined) refuse('--collection needs --source.')
  const unsupported = network === 'virtual' ? (['speed'] as const) : (['latencyMs', 'bandwidthBytes', 'loss'] as const)
  for (const name of unsupported)
    if (options[name] !== undefined) refuse(`${flagOf(name)} cannot be set on the ${network} network.`)
}

/** The command that runs the same simulation. It leaves out the password of a database. */
export function replayCommand(scenario: string, options: Options): string {
  const words = (Object.keys(options) as Array<keyof Options>).sort().flatMap(name => {
    const value = options[name]
    if (value === undefined || value === true) return []
    if (value === false) return [flagOf(name).replace('--', '--no-')]
    return [flagOf(name), typeof value === 'number' ? flagValue(name, value) : withoutPassword(value)]
  })
  return ['disco', 'sim', scenario, ...words]
    .map(word => (/^[\w./:@=-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`))
    .join(' ')
}

function withoutPassword(location: string): string {
  if (!/^\w+:\/\//.test(location)) return location
  return location
    .replace(/^(\w+:\/\/[^:/@]*):.*@/, '$1@')
    .replace(/([?&][^=&]*(?:password|token|key|secret)[^=&]*=)[^&]*/gi, '$1')
}
