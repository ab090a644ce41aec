/**
 * Suites that start many processes or simulate for long. `npm test` leaves them out, `npm run test:long` runs them, and
 * CI does both.
 */
export const longSuites = [
  'backend/embedded/reads',
  'backend/postgis/{changes,read-sizes,spatial,track,writes}',
  'client/{browser,cache/levels}',
  'docs/tutorial',
  'nodecache/levels',
  'peer/console/page',
  'peer/workers/processes',
  'peer/{cli/command-line,lifecycle,postgis,processes}',
  'peer/http/ogc/{cached-items,cql2-suite,watch-buses,writes-embedded,writes-postgis}',
  'push/rules/watch-chaos',
  'sim/commands',
  'sim/scenarios/{scenarios,watches,writes,writes-pausing}'
].map(name => `test/${name}.test.js`)

export default {
  files: ['test/**/*.test.js', ...longSuites.map(pattern => `!${pattern}`)],
  workerThreads: false,
  timeout: '5m'
}
