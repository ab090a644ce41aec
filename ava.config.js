/** Suites that start many processes or simulate for long. `npm test` leaves them out, `npm run test:long` runs them, and CI does both. */
export const longSuites = [
  'backend/postgis-{changes,track,writes}',
  'client/browser',
  'console/page',
  'peer/{command-line,cql2-suite,lifecycle,postgis,processes,watch-buses,writes-embedded,writes-postgis}',
  'sim/{commands,scenarios,watches,writes}'
].map(name => `test/${name}.test.js`)

export default { files: ['test/**/*.test.js', ...longSuites.map(pattern => `!${pattern}`)], workerThreads: false, timeout: '5m' }
