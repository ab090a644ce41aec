// What a phone that watches 150 m receives each time a whole fleet reports its positions.
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from '../../dist/client/node.js'
import { Relay } from '../../test/client/relay.js'
import { startPostgis } from '../../test/support/postgis.js'
import { eventually, stopAllProcesses } from '../../test/support/processes.js'
import { CENTER } from '../support/hot-spot.js'
import { addTable, roundedPoint, startOrigin } from './databases.js'
import { Question, inCircle } from './question.js'
import { atMost, print, size } from './report.js'

const VEHICLES = 2000
const RADIUS_METERS = 150
/** The first reports are not counted: a peer may need them to learn where the fleet is. */
const [SETTLING_REPORTS, COUNTED_REPORTS] = [5, 8]
const REPORT_INTERVAL_MS = 500
const FLEET = { name: 'fleet', properties: ['id', 'report'] }

/** Each vehicle circles round a home of its own, in a town 6 km wide. Every 500th stays close to the phone. */
function positions(report) {
  const coordinate = (axis, stride, degrees, wave) =>
    `${CENTER[axis]} + sign(id % 500) * ((id * ${stride}) % 1 - 0.5)::float8 * ${degrees} ` +
    `+ 0.0005 * ${wave}(id + ${report} * 0.2)`
  const point = roundedPoint(coordinate(0, 0.754878, 0.085, 'cos'), coordinate(1, 0.56984, 0.054, 'sin'))
  return `SELECT id, ${report} AS report, ${point} AS geom FROM generate_series(1, ${VEHICLES}) id`
}

async function startPhone(peer) {
  const relay = await Relay.to(peer.url)
  const client = connect(relay.url)
  const phone = { relay, client, isReady: false }
  const ready = () => (phone.isReady = true)
  phone.watch = client.watch(FLEET.name, { near: CENTER, radiusMeters: RADIUS_METERS }, { ready })
  return phone
}

/** Moves every vehicle, and waits until each phone shows what PostGIS has. */
async function sendReport(postgis, phones, report) {
  await postgis.query(`INSERT INTO fleet ${positions(report)}
    ON CONFLICT (id) DO UPDATE SET report = excluded.report, geom = excluded.geom`)
  const { text, values } = new Question(FLEET, [inCircle(CENTER, RADIUS_METERS)]).idsSql
  const expected = (await postgis.query(text, values))[0].ids.split(',').sort().join()
  const isCurrent = ({ watch: { features } }) =>
    features.every(({ properties }) => properties.report === report) &&
    features
      .map(({ id }) => id)
      .sort()
      .join() === expected
  await sleep(REPORT_INTERVAL_MS)
  await eventually(`report ${report} to reach the phones`, () => phones.every(isCurrent), 10_000)
}

export async function fleet() {
  const postgis = await startPostgis()
  const phones = []
  try {
    await addTable(postgis, FLEET.name, `${positions(0)} LIMIT 0`)
    const early = await startOrigin(postgis)
    phones.push(await startPhone(early))
    await eventually('the first watch', () => phones[0].isReady, 10_000)
    await sendReport(postgis, phones, 0)
    await postgis.query('ANALYZE fleet')
    const late = await startOrigin(postgis)
    phones.push(await startPhone(early), await startPhone(late))
    for (let report = 1; report <= SETTLING_REPORTS + COUNTED_REPORTS; report++) {
      await sendReport(postgis, phones, report)
      if (report === SETTLING_REPORTS) for (const { relay } of phones) relay.bytes = 0
    }
    const [before, after, baseline] = phones.map(({ relay }) => relay.bytes / COUNTED_REPORTS)
    console.log(`A phone watches ${RADIUS_METERS} m of ${VEHICLES} vehicles whose table began empty: bytes a report`)
    for (const [name, bytes] of Object.entries({
      'fleet, watched before it came': before,
      'fleet, watched later': after
    }))
      print(name, size(bytes), `${size(baseline)} at a peer that started after it`, atMost(bytes / baseline, 2, '×'))
  } finally {
    for (const { client, relay } of phones) await client.close().then(() => relay.close())
    await stopAllProcesses()
    await postgis.stop()
  }
}
