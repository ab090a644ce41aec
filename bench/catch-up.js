// The bytes that edges need to catch up by digests after falling behind the change log, against reloading all of
// Aachen.
// Usage: node bench/catch-up.js
import { deepStrictEqual } from 'node:assert/strict'
import { openSource } from '../dist/backend/open-source.js'
import { batchesOf } from '../dist/model/grid/cells.js'
import { Grid } from '../dist/model/grid/grid.js'
import { listenForPeers } from '../dist/peer/listen.js'
import { startNode } from '../dist/peer/node/node.js'
import { silentLog as log } from '../dist/runtime/log.js'
import { systemClock as clock } from '../dist/runtime/system-clock.js'
import { ParentTraffic } from '../dist/sim/engine/parent-traffic.js'
import { loadAachen, startPostgis } from '../test/support/postgis.js'
import { applyPlan } from '../test/support/tracking.js'

const CITY = [6.026, 50.7451, 6.1479, 50.7941]
const CELLS_PER_READ = 32
/** Changes one row in fifty: of those, 70% get a new name, 20% move, 5% are deleted, and 5% are copied to a new row. */
const CHANGES = `
  CREATE TEMPORARY TABLE chosen ON COMMIT DROP AS
    SELECT id, row_number() OVER (ORDER BY md5(id::text)) % 1000 AS lot FROM aachen;
  UPDATE aachen SET name = concat(name, ' (new)') WHERE id IN (SELECT id FROM chosen WHERE lot < 14);
  UPDATE aachen SET geom = ST_SnapToGrid(ST_Translate(geom, 0.0005, 0.0005), 1e-7)
    WHERE id IN (SELECT id FROM chosen WHERE lot BETWEEN 14 AND 17);
  DELETE FROM aachen WHERE id IN (SELECT id FROM chosen WHERE lot = 18);
  INSERT INTO aachen SELECT id + 1e15, type, name, levels, wheelchair, geom FROM aachen
    WHERE id IN (SELECT id FROM chosen WHERE lot = 19)`

const server = await startPostgis()
await loadAachen(server)
await applyPlan(server.url, 'planTrack', 'aachen')
const source = await openSource(server.url, { log, dataDir: '' })
const traffic = new ParentTraffic()
const nodes = []
while (nodes.length < 4) {
  const network = await listenForPeers({}, undefined, log)
  const own = nodes.length === 0 ? { network: traffic.tap(network), source } : { network }
  // The four share one thread, so the heartbeat is long: they must not declare each other dead while it is busy.
  nodes.push(
    await startNode(
      { ...own, clock, random: Math.random, log },
      { join: nodes[0]?.status().addresses, hotCopies: false, followLoad: false, heartbeatMs: 10_000 }
    )
  )
}
const grid = new Grid(source.catalog.collections[0].gridLevel)
const cells = grid.cover(CITY, Infinity)
const [covered] = grid.rectangles(cells)
const catchUp = () => Promise.all(nodes.map(({ feed }) => feed.catchUp({ sinceMs: clock.now(), position: 0 })))

/** Reads every cell through the overlay, and checks each feature's name and place against PostGIS. */
async function readCity() {
  const held = new Map()
  for (const description of batchesOf({ collection: 'aachen', groups: [{ types: 'all', cells }] }, CELLS_PER_READ)) {
    const requirement = { sinceMs: clock.now(), untrackedSinceMs: clock.now(), position: 0, isStrict: true }
    for (const record of (await nodes[0].forClients.fetchCells(description, { requirement })).records) {
      held.set(String(record.id), `${record.parse().properties.name} ${record.envelope[0].toFixed(7)}`)
    }
  }
  const rows = await server.query(
    `SELECT id, name, ST_XMin(geom) AS west FROM aachen
      WHERE ST_Intersects(geom, ST_MakeEnvelope($1, $2, $3, $4, 4326))`,
    covered
  )
  deepStrictEqual(held.size, rows.length)
  for (const { id, name, west } of rows) deepStrictEqual(held.get(id), `${name} ${west.toFixed(7)}`)
}

async function measure(before) {
  const { bytes } = traffic
  await before?.()
  const startedMs = performance.now()
  await readCity()
  return { bytes: traffic.bytes - bytes, seconds: (performance.now() - startedMs) / 1000 }
}

/** While the table is not tracked its changes are in no log, so only digests can find them. */
async function unlogged(statements) {
  await applyPlan(server.url, 'planUntrack', 'aachen')
  await server.query(statements)
  await applyPlan(server.url, 'planTrack', 'aachen')
  await catchUp()
  deepStrictEqual(
    nodes.map(({ feed }) => [...feed.tracked]),
    nodes.map(() => ['aachen'])
  )
}

const reload = await measure()
const behindCells = () => nodes.slice(1).reduce((sum, node) => sum + node.status().cache.behindCells, 0)
const edgeCells = nodes.slice(1).reduce((sum, node) => sum + node.status().cache.cells, 0)
await catchUp()
const unchanged = await measure(() => unlogged('SELECT 1'))
await catchUp()
const changed = await measure(() => unlogged(CHANGES))
deepStrictEqual(behindCells(), 2 * edgeCells, 'every cell at an edge must have been compared both times')
await Promise.all(nodes.map(node => node.stop()))
await source.close()
await server.stop()

const row = ({ bytes, seconds }, target) => ({
  bytes,
  seconds: Number(seconds.toFixed(1)),
  '% of a reload': Number(((100 * bytes) / reload.bytes).toFixed(2)),
  ...(target && { 'target %': target })
})
const table = { reload: row(reload), 'nothing changed': row(unchanged, 1), '2% changed': row(changed, 10) }
console.log(
  'Messages between an origin and three edges, both ways, over TCP. ' +
    `The edges hold ${edgeCells} of Aachen's ${cells.length} cells.`
)
console.table(table)
if (Object.values(table).some(figures => figures['% of a reload'] > figures['target %'])) process.exitCode = 1
