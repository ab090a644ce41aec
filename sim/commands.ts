import { Command, Option } from 'commander'
import { stopSignal } from '../peer/cli/stop-signal.js'
import { DEFAULT_HTTP, MAX_DEMO_PEERS, SPLITS } from '../peer/defaults.js'
import { parseDurationMs } from '../runtime/durations.js'
import { DiscoError } from '../runtime/errors.js'
import { parseSizeBytes } from '../runtime/sizes.js'
import type { DemoOptions } from './demo/demo.js'
import { NETWORKS, type Options } from './options.js'
import type { Presentation } from './run-simulations.js'
import { scenarios } from './scenarios/index.js'

const MAX_SEEDS = 1_000_000
const QUANTITIES = {
  time: { parse: parseDurationMs, advice: 'a time with its unit, such as 500ms, 30s or 6h' },
  size: { parse: parseSizeBytes, advice: 'a size with its unit, such as 64MB' },
  number: {
    parse: (text: string) => (/^\d*\.?\d+(e-?\d+)?$/i.test(text) ? Number(text) : undefined),
    advice: 'a number that is not negative'
  }
}

const SIM_FOOTER = `
Scenarios:
${scenarios.map(({ name, summary }) => `  ${name.padEnd(10)} ${summary}`).join('\n')}

The scenario sets the defaults not shown. The exit code is 1 if a checker finds a fault.

Examples:
  disco sim hotspot --report hotspot.html
  disco sim mix --source city.osm.pbf --split random --json
  disco sim churn --seeds 50
  disco sim churn --seed 17 --verbose
  disco sim form --peers 50 --network libp2p`

const DEMO_FOOTER = `
Examples:
  disco demo
  disco demo --source city.osm.pbf --peers 6
  disco demo --http 127.0.0.1:9000 --duration 30s`

type SimFlags = Options &
  Presentation &
  Partial<Record<'cache' | 'duration' | 'heartbeat' | 'latency' | 'bandwidth', number>>

export function simCommand(): Command {
  return (
    new Command('sim')
      .description('run many peers through a scenario, and check every answer')
      .argument('<scenario>', scenarios.map(({ name }) => name).join(', '))
      .addOption(quantity('--peers <n>', 'how many peers', 'number'))
      .addOption(quantity('--origins <n>', 'how many of them have the source', 'number'))
      .addOption(quantity('--seed <n>', 'replays a run on the virtual network (default: 1)', 'number'))
      .addOption(count('--seeds <n>', 'run this many seeds, counting up from --seed', MAX_SEEDS))
      .addOption(
        new Option('--network <kind>', 'simulated, or real peers with Noise (default: virtual)').choices(NETWORKS)
      )
      .option('--source <source>', 'a file, a postgres:// URL or an OGC API, in place of the generated town')
      .option('--collection <id>', "which of the source's collections (default: the largest)")
      .addOption(
        new Option('--split <indicator>', 'what decides which zone a joiner splits (default: workload)').choices(SPLITS)
      )
      .addOption(quantity('--cache <size>', "each peer's cache, such as 2MB", 'size'))
      .addOption(quantity('--duration <time>', "in the scenario's time, such as 30m", 'time'))
      .addOption(quantity('--heartbeat <time>', "in the scenario's time, such as 1s", 'time'))
      .option('--no-learn-owners', 'route every query greedily through the CAN')
      .option('--no-hot-copies', 'entry peers keep no copies of hot cells')
      .option('--no-follow-load', 'zones change only when peers come and go')
      // Commander defaults a `--no-` switch to `true`, which would override the scenario's own default.
      .setOptionValue('learnOwners', undefined)
      .setOptionValue('hotCopies', undefined)
      .setOptionValue('followLoad', undefined)
      .addOption(quantity('--latency <time>', 'virtual: mean one-way latency (default: 10ms)', 'time'))
      .addOption(quantity('--bandwidth <size>', 'virtual: what a peer can send in a second (default: 12MB)', 'size'))
      .addOption(
        quantity('--loss <share>', 'virtual: the chance that a write is sent again (default: 0.001)', 'number')
      )
      .addOption(quantity('--speed <factor>', 'libp2p: seconds of the scenario in one real second', 'number'))
      .option('--json', 'print each run as one line of JSON')
      .option('--report <file.html>', 'write a page with the zone map and five plots; takes 15 runs')
      .option('--verbose', "print the faults injected and every peer's log")
      .addHelpText('after', SIM_FOOTER)
      .action(async (scenario: string, { seeds, json, report, verbose, ...flags }: SimFlags) => {
        const { cache: cacheBytes, bandwidth: bandwidthBytes, duration, heartbeat, latency, ...named } = flags
        const options = {
          ...named,
          cacheBytes,
          bandwidthBytes,
          durationMs: duration,
          heartbeatMs: heartbeat,
          latencyMs: latency
        }
        const { runSimulations } = await import('./run-simulations.js')
        if (!(await runSimulations(scenario, options, { seeds, json, report, verbose }))) process.exitCode = 1
      })
  )
}

export function demoCommand(): Command {
  return new Command('demo')
    .description("start a local cluster, send it traffic, and watch it on the console's map")
    .option('--source <source>', 'a file, a postgres:// URL or an OGC API, in place of the generated town')
    .addOption(count('--peers <n>', 'one origin, and edges for the rest', MAX_DEMO_PEERS).default(4))
    .option(
      '--http <host:port>',
      `where the first peer serves (default: ${DEFAULT_HTTP.host}:${DEFAULT_HTTP.port}, or else a free port)`
    )
    .addOption(quantity('--duration <time>', 'stop after this long, such as 30s (default: at Ctrl-C)', 'time'))
    .addHelpText('after', DEMO_FOOTER)
    .action(async ({ duration, ...options }: DemoOptions & { duration?: number }) => {
      const stop = stopSignal()
      const { runDemo } = await import('./demo/demo.js')
      if (!(await runDemo({ ...options, durationMs: duration }, stop))) process.exitCode = 1
    })
}

function quantity(flags: string, description: string, kind: keyof typeof QUANTITIES): Option {
  const option = new Option(flags, description)
  const { parse, advice } = QUANTITIES[kind]
  return option.argParser(text => {
    const value = parse(text) ?? NaN
    if (!Number.isFinite(value)) throw new DiscoError('invalid', `${option.long} must be ${advice}, not "${text}".`)
    return value
  })
}

function count(flags: string, description: string, max: number): Option {
  const option = new Option(flags, description)
  return option.argParser(text => {
    if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= max) return Number(text)
    throw new DiscoError('invalid', `${option.long} must be a whole number from 1 to ${max}, not "${text}".`)
  })
}
