import pg from 'pg'
import { applyPlan } from '../../support/tracking.js'
import { FIRST_FEATURES, Follower } from '../change-contract.js'
import { postgisSuite } from './suite.js'

/** `postgisSuite`, with ways to make and follow tracked tables. */
export function trackingSuite() {
  const suite = postgisSuite()
  const { server, open } = suite
  const urlOf = (role, database = 'postgres') => `postgres://${role}@127.0.0.1:${server.port}/${database}`
  const track = (...tables) => applyPlan(server.url, 'planTrack', ...tables)
  let tables = 0

  /** A new table of `FIRST_FEATURES`. Gives its name. */
  async function places() {
    const name = `places_${++tables}`
    await server.query(`CREATE TABLE ${name} (
      id bigint PRIMARY KEY, type text, name text, visits bigint, rating float8, details jsonb,
        geom geometry(Geometry, 4326))`)
    const rows = FIRST_FEATURES.map(({ id, geometry, properties }) => ({
      id,
      ...properties,
      geom: `POINT(${geometry.coordinates.join(' ')})`
    }))
    await server.query(`INSERT INTO ${name} SELECT * FROM json_populate_recordset(NULL::${name}, $1)`, [
      JSON.stringify(rows)
    ])
    return name
  }

  /** Tracks a table, by default a new one, and follows it. `sql` runs statements in which `@` stands for its name. */
  async function follow(t, name, { settings = {}, url = server.url, ...options } = {}) {
    const collection = name ?? (await places())
    await track(collection)
    const source = await open(t, { collections: { [collection]: settings }, writable: true, ...options }, url)
    const sql = text => server.query(text.replaceAll('@', collection))
    return { source, collection, sql, follower: await Follower.start(t, source, collection) }
  }

  /** A connection of the application's own. */
  async function connect(t, url = server.url) {
    const client = new pg.Client(url).on('error', () => {})
    await client.connect()
    t.teardown(() => client.end())
    return client
  }

  return { ...suite, urlOf, track, places, follow, connect }
}
