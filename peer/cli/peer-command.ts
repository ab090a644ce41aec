import { Command, Option } from 'commander'
import {
  CACHE_POLICIES,
  CHANGED_FILE_CHOICES,
  DEFAULT_HTTP,
  DEFAULT_IMPORT_DIR,
  LOG_FORMATS,
  LOG_LEVELS,
  PUSH_STRATEGIES,
  SCHEDULER_NAMES,
  SPLITS,
  UPDATE_POLICIES
} from '../defaults.js'
import type { PeerFlags } from './config.js'
import { stopSignal } from './stop-signal.js'
import { collect } from './variables.js'

const HELP_FOOTER = `
A flag overrides its variable, and both override the config file.

Secrets come from a variable, or from the file that the same name with _FILE points to:
  DISCO_SECRET       only its holders may join; needed to listen beyond loopback
  DISCO_READ_TOKEN   the bearer token that every HTTP request must carry
  DISCO_WRITE_TOKEN  the bearer token for writes, which are off without it; set it at the origin too

Examples:
  disco peer --source city.osm.pbf
  disco peer --source postgres://reader@localhost/gis --cache 1GB --cors '*'
  disco peer --join /ip4/127.0.0.1/tcp/4001/p2p/12D3KooW... --http 127.0.0.1:8081
  DISCO_SECRET_FILE=secret.txt disco peer --config disco.json --listen /ip4/0.0.0.0/tcp/4001 --data-dir state`

export function peerCommand(): Command {
  return new Command('peer')
    .description('run a peer: an origin with --source, or an edge with --join alone')
    .option('--source <source>', 'a file, a postgres:// URL, or the http(s):// root of an OGC API')
    .option('--join <multiaddr>', 'a peer to join through; may be repeated', collect)
    .option(
      '--http <host:port>',
      `where to serve HTTP; port 0 picks a free one (default: ${DEFAULT_HTTP.host}:${DEFAULT_HTTP.port})`
    )
    .option(
      '--listen <multiaddr>',
      'where other peers connect, by TCP or /ws; may be repeated (default: a free port on loopback)',
      collect
    )
    .option('--announce <multiaddr>', 'the address to tell other peers, if it differs; may be repeated', collect)
    .option('--cache <size>', 'the most that the cache holds, over all workers (default: 256MB)')
    .option(
      '--workers <n>',
      'run this many peers behind the HTTP port, or "auto" for one a core (default: one process)'
    )
    .option(
      '--data-dir <dir>',
      `keeps the identity and imports (default: a fresh identity, imports in ./${DEFAULT_IMPORT_DIR})`
    )
    .option('--config <file>', 'a JSON file of settings')
    .option('--check', 'check the settings and secrets, and start nothing')
    .option('--drain <duration>', 'after SIGTERM, fail readiness but serve on for this long (default: 0)')
    .option('--cors <origin>', 'an origin whose pages may use the API, or *; may be repeated', collect)
    .option('--public-url <url>', "the root of every link (default: from each request's headers)")
    .option('--base-map <url>', "raster tiles under the console's map, with {z}, {x} and {y} (default: none)")
    .option('--base-map-credit <text>', 'the credit that the console shows for those tiles')
    .addOption(
      new Option('--cache-policy <policy>', 'what the cache fetches and keeps (default: benefit)').choices(
        CACHE_POLICIES
      )
    )
    .addOption(
      new Option('--split <indicator>', 'what decides which zone a joiner splits (default: workload)').choices(SPLITS)
    )
    .option(
      '--max-staleness <duration>',
      'how stale an answer from a collection with a change log may be (default: 1s)'
    )
    .option('--revalidate-after <duration>', 'the same for a collection without one, or "never" (default: 1m)')
    .addOption(
      new Option('--updates <policy>', 'when changes are applied to cached cells (default: adaptive)').choices(
        UPDATE_POLICIES
      )
    )
    .addOption(
      new Option(
        '--push-strategy <name>',
        "who sends an edge's writes to other edges: the origin, or that edge (default: server)"
      ).choices(PUSH_STRATEGIES)
    )
    .addOption(
      new Option('--scheduler <name>', 'the order in which waiting pushes are sent (default: edf)').choices(
        SCHEDULER_NAMES
      )
    )
    .addOption(
      new Option(
        '--on-changed-file <choice>',
        'what to serve if the source file has changed since its store took writes'
      ).choices(CHANGED_FILE_CHOICES)
    )
    .option('--encoding <label>', "the source file's text encoding, such as windows-1252")
    .option('--crs <crs>', "the source file's reference system, such as EPSG:25832")
    .option('--skip-broken', 'import the other features when some are broken')
    .addOption(new Option('--log-level <level>', 'the least that is logged (default: info)').choices(LOG_LEVELS))
    .addOption(
      new Option('--log-format <format>', 'of the log on stderr (default: text on a terminal, otherwise json)').choices(
        LOG_FORMATS
      )
    )
    .addHelpText('after', HELP_FOOTER)
    .action(async ({ check, ...flags }: PeerFlags & { check?: boolean }) => {
      if (check === true) return (await import('./check-settings.js')).checkSettings(flags)
      const stop = stopSignal()
      await (await import('./run-peer.js')).runPeer(flags, stop)
      // No timer that a dependency left behind may keep a stopped peer alive.
      process.exit(0)
    })
}
