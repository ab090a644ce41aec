import { execFile, execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readFileSync, readdirSync, rmSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { gunzipSync } from 'node:zlib'
import { parse } from 'csv-parse/sync'
import pg from 'pg'

const run = promisify(execFile)
const DEBIAN_ROOT = '/usr/lib/postgresql'
const START_DEADLINE_MS = 60_000

const version = (existsSync(DEBIAN_ROOT) ? readdirSync(DEBIAN_ROOT) : []).find(each =>
  existsSync(`/usr/share/postgresql/${each}/extension/postgis.control`)
)

export const hasPostgis = version !== undefined

/** Benchmarks use this file too, so it cannot import `needs.js`, which loads ava. */
function sharedFile(path) {
  return fileURLToPath(new URL(`../../../shared/data/${path}`, import.meta.url))
}

/** PostgreSQL refuses to run as root. */
function serverUser() {
  if (process.getuid() !== 0) return {}
  const idOf = flag => Number(execFileSync('id', [flag, 'postgres'], { encoding: 'utf8' }))
  return { uid: idOf('-u'), gid: idOf('-g') }
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await new Promise(resolve => server.close(resolve))
  return port
}

/**
 * A real PostGIS server in a temporary folder, on a free loopback port. `url` is the superuser's.
 * Only with `isDurable` do its commits wait for the disk.
 * - `query(text, values)` resolves to the rows; `queryIn(database, text)` runs statements in another database.
 * - `halt()` shuts the server down and keeps its data; `restart()` brings it back on the same port.
 * - `stop()` shuts it down and removes the folder.
 */
export async function startPostgis({ isDurable = false } = {}) {
  const program = name => join(DEBIAN_ROOT, version, 'bin', name)
  const folder = mkdtempSync(join(tmpdir(), 'disco-postgis-'))
  const options = { ...serverUser(), cwd: folder, env: { PATH: process.env.PATH, LC_ALL: 'C.UTF-8' } }
  if (options.uid !== undefined) chownSync(folder, options.uid, options.gid)
  // A linguistic default collation, as in most real databases, so that tests see where byte order differs from it.
  const locale = Number(version) >= 15 ? ['--locale-provider=icu', '--icu-locale=en'] : []
  await run(
    program('initdb'),
    ['-D', 'data', '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--no-sync', ...locale],
    options
  )
  const port = await freePort()
  const url = `postgres://postgres@127.0.0.1:${port}/postgres`
  const pool = new pg.Pool({ connectionString: url, max: 2, allowExitOnIdle: true })
  // Halting the server breaks idle connections, which the pool then drops.
  pool.on('error', () => {})
  const query = async (text, values) => [await pool.query(text, values)].flat().at(-1).rows
  let server
  const isRunning = () => server.exitCode === null && server.signalCode === null
  const abandon = () => {
    server.kill('SIGQUIT')
    rmSync(folder, { recursive: true, force: true, maxRetries: 5 })
  }

  async function launch() {
    // Loading PostGIS would otherwise be most of what each new connection costs.
    const settings = [
      'shared_preload_libraries=postgis-3',
      'listen_addresses=127.0.0.1',
      'unix_socket_directories=',
      `fsync=${isDurable}`,
      'autovacuum=off',
      `port=${port}`
    ]
    server = spawn(program('postgres'), ['-D', 'data', ...settings.flatMap(each => ['-c', each])], {
      ...options,
      stdio: 'ignore'
    })
    for (const deadline = Date.now() + START_DEADLINE_MS; ; await sleep(30)) {
      try {
        return await query('SELECT 1')
      } catch (error) {
        if (!isRunning() || Date.now() > deadline) throw new Error('PostgreSQL did not start', { cause: error })
      }
    }
  }

  async function halt() {
    if (!isRunning()) return
    server.kill('SIGINT')
    await once(server, 'exit')
  }

  process.once('exit', abandon)
  await launch()
  await query('CREATE EXTENSION postgis')
  return {
    url,
    port,
    folder,
    query,
    async queryIn(database, text) {
      const client = new pg.Client({ host: '127.0.0.1', port, user: 'postgres', database })
      await client.connect()
      await client.query(text).finally(() => client.end())
    },
    halt,
    async restart() {
      await halt()
      await launch()
    },
    async stop() {
      process.off('exit', abandon)
      await pool.end()
      await halt()
      rmSync(folder, { recursive: true, force: true })
    }
  }
}

/** Loads the table `aachen (id, type, name, levels, wheelchair, geom)`, with a spatial index. */
export async function loadAachen(server) {
  const rows = parse(gunzipSync(readFileSync(sharedFile('osm/aachen.csv.gz'))), { from: 2 })
  await server.query(`CREATE TABLE aachen (
    id bigint PRIMARY KEY, type text, name text, levels numeric, wheelchair text, geom geometry(Geometry, 4326))`)
  await server.query(
    'INSERT INTO aachen SELECT * FROM unnest($1::bigint[], $2::text[], $3::text[], $4::numeric[], ' +
      '$5::text[], $6::text[])',
    rows[0].map((_, column) => rows.map(row => row[column] || null))
  )
  await server.query('CREATE INDEX ON aachen USING gist (geom)')
  await server.query('VACUUM ANALYZE aachen')
}

/** Loads the three layers of the CQL2 standard's GeoPackage, with their names' case kept. */
export async function loadCql2(server) {
  const target = `PG:host=127.0.0.1 port=${server.port} user=postgres dbname=postgres`
  // The file's timestamps lack their `Z`.
  const env = { ...process.env, PGTZ: 'UTC' }
  await run(
    'ogr2ogr',
    ['-f', 'PostgreSQL', target, sharedFile('cql2/ne110m4cql2.gpkg'), '-lco', 'LAUNDER=NO', '-lco', 'PRECISION=NO'],
    { env }
  )
  await server.query('ANALYZE')
}
