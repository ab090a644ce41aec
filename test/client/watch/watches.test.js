import { isDeepStrictEqual } from 'node:util'
import test from 'ava'
import { seededRandom } from '../../../dist/runtime/random.js'
import { eventually } from '../../support/processes.js'
import {
  CENTER,
  becomes,
  clientOf,
  contentOf,
  goOffline,
  goOnline,
  overHttp,
  point,
  recordedWatch,
  relayTo,
  startTown
} from '../town.js'

const collection = 'town'

let peer
test.before(async () => {
  peer = await startTown()
})
test.after.always(() => peer?.close())

for (const strategy of ['cells', 'ship']) {
  test.serial(`${strategy}: a feature enters, changes and leaves, and the region follows the user`, async t => {
    const [client, editor] = [clientOf(t, peer.url), clientOf(t, peer.url)]
    const id = `bus-${strategy}`
    const watch = recordedWatch(client, { near: [7, 51], radiusMeters: 100, types: [id], strategy })
    t.deepEqual(await watch.until('ready'), ['ready'])
    const step = async (write, event) => {
      await editor.write({ collection, id, ...write })
      t.deepEqual(await watch.until(`${event} ${id}`), [`${event} ${id}`])
    }
    await step({ op: 'create', geometry: point([7, 51]), properties: { type: id } }, 'enter')
    await step({ op: 'update', properties: { name: 'Line 3' } }, 'update')
    t.like(watch.features, [{ id, properties: { name: 'Line 3' } }])
    await step({ op: 'update', geometry: point([7.1, 51]) }, 'leave')
    watch.move({ near: [7.1, 51] })
    t.deepEqual(await watch.until('ready'), [`enter ${id}`, 'ready'])
    await step({ op: 'delete' }, 'leave')
  })

  test.serial(
    `${strategy}: under random writes, moves and outages, the events add up to the query's answer`,
    async t => {
      const random = seededRandom(3)
      const place = () => [6.015 + 0.01 * random(), 50.015 + 0.01 * random()]
      const relay = await relayTo(t, peer.url)
      const [client, editor] = [clientOf(t, relay.url), clientOf(t, peer.url)]
      const query = { near: CENTER, radiusMeters: 300, filter: 'levels < 5' }
      const watch = recordedWatch(client, { ...query, strategy })
      for (let round = 0; round < 15; round++) {
        if (round % 5 === 2) await goOffline(client, relay)
        if (random() < 0.6) watch.move({ near: (query.near = place()) })
        await editor.write(
          Array.from({ length: round % 4 === 0 ? 150 : 5 }, () => ({
            op: 'update',
            collection,
            id: String(1 + Math.floor(30 * random())),
            geometry: point(place()),
            properties: { levels: Math.floor(7 * random()) }
          }))
        )
        if (round % 5 === 2) await goOnline(client, relay)
        if (round % 2 === 1) continue
        const expected = contentOf(await overHttp(peer.url, query))
        await eventually(`round ${round}`, () => isDeepStrictEqual(watch.told(), expected))
        t.deepEqual(contentOf(watch), expected)
      }
      t.false(watch.events.some(event => event.startsWith('error')))
    }
  )

  test.serial(`${strategy}: ready does not fire without data`, async t => {
    const relay = await relayTo(t, peer.url)
    const client = clientOf(t, relay.url)
    await becomes(client, 'online')
    await goOffline(client, relay)
    const watch = recordedWatch(client, { near: CENTER, radiusMeters: 200, strategy })
    await eventually('missing regions', () => watch.missing.length > 0)
    t.deepEqual(watch.events, [])
    await goOnline(client, relay)
    t.is((await watch.until('ready')).at(-1), 'ready')
    t.deepEqual(
      [watch.told(), watch.missing],
      [contentOf(await overHttp(peer.url, { near: CENTER, radiusMeters: 200 })), []]
    )
  })
}

test.serial('in a tunnel, a watch follows the user over cached cells', async t => {
  const relay = await relayTo(t, peer.url)
  const client = clientOf(t, relay.url, { maxStalenessMs: 100 })
  const area = { near: CENTER, radiusMeters: 800 }
  await client.query(collection, area)
  await goOffline(client, relay)
  await eventually('staleness', async () => (await client.query(collection, area)).isStale)
  const watch = recordedWatch(client, { near: CENTER, radiusMeters: 200 })
  await watch.until('ready stale')
  const moved = { near: [6.024, 50.021], radiusMeters: 200 }
  watch.move(moved)
  await watch.until('ready stale')
  t.deepEqual(watch.told(), contentOf(await overHttp(peer.url, moved)))
  await goOnline(client, relay)
  t.deepEqual(await watch.until('ready'), ['ready'])
})

test.serial('positions that arrive together each count', async t => {
  const client = clientOf(t, peer.url)
  const watch = recordedWatch(client, { near: [8.002, 51.002], radiusMeters: 30 })
  await watch.until('ready')
  await client.query(collection, { near: [8.002, 51.002], radiusMeters: 30, maxAgeMs: 0 })
  const laps = Array.from({ length: 40 }, () =>
    [8.002, 8.003].map(x => ({ op: 'update', collection, id: '100', geometry: point([x, 51.002]) }))
  )
  await clientOf(t, peer.url).write([
    ...laps.flat(),
    { op: 'update', collection, id: '101', geometry: point([8.002, 51.002]) }
  ])
  t.deepEqual(await watch.until('enter 101'), [...laps.flatMap(() => ['enter 100', 'leave 100']), 'enter 101'])
})

test.serial('a watch passes between the client and the peer as its region grows and shrinks', async t => {
  const watch = recordedWatch(clientOf(t, peer.url), { types: ['shop'] })
  for (const radiusMeters of [200, 50_000, 300, 20_000]) {
    watch.move({ near: CENTER, radiusMeters })
    await watch.until('ready')
    t.deepEqual(watch.told(), contentOf(await overHttp(peer.url, { types: ['shop'], near: CENTER, radiusMeters })))
  }
})

test.serial('a cache too small for the watch still keeps it right', async t => {
  const query = { near: [6.03, 50.03], radiusMeters: 300 }
  const watch = recordedWatch(clientOf(t, peer.url, { cacheBytes: 0 }), query)
  await watch.until('ready')
  await clientOf(t, peer.url).write({ op: 'update', collection, id: '102', geometry: point(query.near) })
  await watch.until('enter 102')
  t.deepEqual(watch.told(), contentOf(await overHttp(peer.url, query)))
})

test.serial('a wrong watch reports its error and can be mended, and an aborted one falls silent', async t => {
  const client = clientOf(t, peer.url)
  const controller = new AbortController()
  const query = { near: [9, 51], radiusMeters: 50 }
  const [watch, witness] = [
    recordedWatch(client, { ...query, filter: 'levels >', signal: controller.signal }),
    recordedWatch(client, query)
  ]
  t.deepEqual(await watch.until('error invalid'), ['error invalid'])
  watch.move({ filter: undefined })
  await watch.until('ready')
  controller.abort()
  await client.write({ op: 'update', collection, id: '103', geometry: point(query.near) })
  await witness.until('enter 103')
  t.deepEqual(watch.events, [])
})
