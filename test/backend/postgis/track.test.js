import { execFileSync } from 'node:child_process'
import { renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { UNTRACKED } from '../../../dist/model/change/change.js'
import { eventually, runDisco } from '../../support/processes.js'
import { applyPlan } from '../../support/tracking.js'
import { Follower } from '../change-contract.js'
import { trackingSuite } from './tracking.js'

const { test, server, open, urlOf, track, places, follow, connect } = trackingSuite()
const disco = (command, ...args) => runDisco([command, '--source', server.url, ...args])
const dump = (...flags) =>
  execFileSync('pg_dump', [...flags, '--dbname', server.url], { encoding: 'utf8' }).replace(/^\\(un)?restrict .*/gm, '')
const afterOutage = follower =>
  eventually('the database', () => follower.source.changes.read(undefined).catch(() => false))

test('track and untrack work beside a running source, and untrack leaves no trace', async t => {
  const [first, second] = [await places(), await places()]
  await server.query(`CREATE VIEW seen AS SELECT * FROM ${first}; CREATE UNLOGGED TABLE fleeting (LIKE ${first})`)
  const untouched = dump('--schema-only')
  const follower = await Follower.start(t, await open(t), first)
  t.deepEqual([await follower.sync(), follower.position, follower.tracked], [[], UNTRACKED, []])

  const printed = await disco('track', '--print', first)
  t.is(dump('--schema-only'), untouched)
  await server.query(printed.stdout)
  t.deepEqual([await follower.sync(), follower.tracked], [['behind'], [first]])
  t.like(await disco('track'), {
    code: 0,
    stdout:
      `"fleeting" is left out: it is unlogged, so a crash empties it without a trace\n"${first}" is tracked already\n` +
      `"seen" is left out: it is a view\ndone: track "${second}"\n`
  })
  t.deepEqual([await follower.sync(), follower.tracked], [[], [first, second]])
  await applyPlan(server.url, 'planUntrack', `public.${first}`)
  t.deepEqual([await follower.sync(), follower.tracked], [['reset'], [second]])

  t.is((await disco('untrack')).code, 0)
  t.is(dump('--schema-only'), untouched)
  t.deepEqual([await follower.sync(), follower.tracked], [[], []])
  await track(first)
  t.deepEqual([await follower.sync(), follower.tracked], [['behind'], [first]])
})

test('what cannot be tracked is refused, with the cause', async t => {
  const name = await places()
  await server.query(
    `CREATE ROLE guest LOGIN; GRANT SELECT ON ${name} TO guest; CREATE TABLE elder (geom geometry); ` +
      'CREATE TABLE heir () INHERITS (elder)'
  )
  await t.throwsAsync(track('seen'), { message: 'cannot track "seen": it is a view' })
  await t.throwsAsync(track('elder'), { message: /other tables inherit from it/ })
  await t.throwsAsync(track('nowhere'), { message: /no table "nowhere" with a geometry; it has: "elder"/ })
  await t.throwsAsync(applyPlan(server.url, 'planUntrack', name), { message: /is not tracked/ })
  await t.throwsAsync(applyPlan(urlOf('guest'), 'planTrack', name), {
    message: /permission denied.*connect as the owner/
  })
  t.like(await runDisco(['track', '--source', 'city.gpkg']), { code: 1, stdout: '' })
  const application = await connect(t)
  await application.query(`BEGIN; DELETE FROM ${name}`)
  await t.throwsAsync(track(name), { message: /an open transaction has held its lock/ })
  await application.query('ROLLBACK')
})

test('a schema of another version or purpose is neither read nor touched', async t => {
  const { collection } = await follow(t)
  await server.query("COMMENT ON SCHEMA disco IS 'DiSCO change log, version 99'")
  t.deepEqual((await (await open(t, { collections: { [collection]: {} } })).changes.read(undefined)).tracked, [])
  await t.throwsAsync(track(), { message: /version 99: run "disco untrack" first/ })
  await applyPlan(server.url, 'planUntrack')
  await server.query('CREATE SCHEMA disco')
  for (const planner of ['planTrack', 'planUntrack'])
    await t.throwsAsync(applyPlan(server.url, planner), { message: /left alone/ })
  await server.query('DROP SCHEMA disco')
})

test('an owner who is no superuser can track, and a damaged log fails no write', async t => {
  const name = await places()
  await server.query(
    `CREATE ROLE keeper LOGIN; GRANT CREATE ON DATABASE postgres TO keeper; ALTER TABLE ${name} OWNER TO keeper`
  )
  await applyPlan(urlOf('keeper'), 'planTrack', name)
  const { sql, follower } = await follow(t, name)
  await sql('DELETE FROM @ WHERE id = 1')
  t.deepEqual(await follower.sync(), ['-1'])
  await sql('DELETE FROM @ WHERE id = 2; TRUNCATE disco.changes')
  t.is((await follower.sync())[0], 'behind')
  await sql('DROP TABLE disco.changes CASCADE; DROP SEQUENCE disco.failures; DELETE FROM @')
  t.deepEqual([await follower.read(), follower.tracked], [[], []])
  await applyPlan(urlOf('keeper'), 'planUntrack')
})

test('a copy restored from a dump leaves readers behind, and is tracked', async t => {
  const { collection, sql, follower } = await follow(t)
  await sql('DELETE FROM @ WHERE id = 1')
  const script = dump('--inserts')
  await sql('CREATE DATABASE restored')
  await server.queryIn('restored', script)
  follower.source = await open(t, { collections: { [collection]: {} } }, urlOf('postgres', 'restored'))
  t.deepEqual([await follower.sync(), follower.tracked], [['behind'], [collection]])
  await server.queryIn('restored', `DELETE FROM ${collection} WHERE id = 2`)
  t.deepEqual(await follower.sync(), ['-2'])
})

test('a restart loses no change and no listener; after a restore from a backup, readers are behind', async t => {
  const { source, sql, follower } = await follow(t)
  const [data, backup] = ['data', 'backup'].map(name => join(server.folder, name))
  let wakes = 0
  source.changes.onWake(() => {
    wakes++
  })
  await sql('DELETE FROM @ WHERE id = 1')
  await server.halt()
  t.is((await t.throwsAsync(source.changes.read(follower.position))).kind, 'unavailable')
  execFileSync('cp', ['-a', data, backup])
  await server.restart()
  await afterOutage(follower)
  t.deepEqual(await follower.sync(), ['-1'])
  wakes = 0
  await eventually('wake-ups', async () => (await sql('UPDATE @ SET visits = visits + 1')) && wakes >= 3)
  await follower.sync()

  await server.halt()
  rmSync(data, { recursive: true })
  renameSync(backup, data)
  await server.restart()
  await sql('DELETE FROM @ WHERE id = 2')
  await afterOutage(follower)
  t.deepEqual(await follower.sync(), ['behind'])
})

test('a replica is not tracked until it is promoted, and prepared transactions work', async t => {
  const { source, collection, sql, follower } = await follow(t)
  await sql('ALTER SYSTEM SET max_prepared_transactions = 1')
  writeFileSync(join(server.folder, 'data', 'standby.signal'), '')
  await server.restart()
  await afterOutage(follower)
  t.deepEqual([await follower.sync(), follower.tracked], [[], []])
  await sql('SELECT pg_promote()')
  t.deepEqual([await follower.sync(), follower.tracked], [['behind'], [collection]])

  await sql("BEGIN; DELETE FROM @ WHERE id = 1; PREPARE TRANSACTION 'first'")
  await sql('DELETE FROM @ WHERE id = 2')
  t.deepEqual(await follower.sync(), ['-2'])
  await sql("COMMIT PREPARED 'first'")
  t.deepEqual(await follower.sync(), ['-1'])
  let wakes = 0
  source.changes.onWake(() => {
    wakes++
  })
  await eventually('wake-ups without notifications', () => wakes >= 3)
})
