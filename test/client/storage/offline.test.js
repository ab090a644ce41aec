import test from 'ava'
import { backOffMs } from '../../../dist/client/connection/back-off.js'
import { startPeer } from '../../../dist/peer/index.js'
import { eventually, temporaryFolder } from '../../support/processes.js'
import { mapStorage } from '../relay.js'
import {
  CENTER,
  COLLECTIONS,
  becomes,
  clientOf,
  contentOf,
  goOffline,
  goOnline,
  overHttp,
  point,
  relayTo,
  startTown,
  townFile
} from '../town.js'

const HERE = { near: CENTER, radiusMeters: 400 }
const collection = 'town'

let peer
test.before(async () => {
  peer = await startTown()
})
test.after.always(() => peer?.close())

const named = async (name, url = peer.url) => (await overHttp(url, { filter: `name = '${name}'` })).features
const creation = name => ({ op: 'create', collection, geometry: point(CENTER), properties: { name } })

/** Renames, moves away and deletes some of what is here, and adds to it. */
async function changeHere(t, url) {
  const [a, b, c] = (await overHttp(url, HERE)).features.map(({ id }) => ({ collection, id: String(id) }))
  await clientOf(t, url).write([
    { op: 'update', ...a, properties: { name: `Not ${Math.random()}` } },
    { op: 'update', ...b, geometry: point([7, 51]) },
    { op: 'delete', ...c },
    creation('New')
  ])
}

async function filledStorage(t, url = peer.url) {
  const storage = mapStorage()
  const client = clientOf(t, url, { storage })
  await client.query(collection, HERE)
  await client.close()
  return storage
}

test.serial('offline, answers say how old they are and which regions are missing', async t => {
  const relay = await relayTo(t, peer.url)
  const client = clientOf(t, relay.url, { maxStalenessMs: 200 })
  const online = await client.query(collection, HERE)
  await goOffline(client, relay)
  const stale = await eventually('a stale answer', async () => {
    const answer = await client.query(collection, HERE)
    return answer.isStale && answer
  })
  t.deepEqual(contentOf(stale), contentOf(online))
  t.true(stale.isComplete && stale.ageMs >= 200)
  t.deepEqual(
    contentOf(await client.query(collection, { near: CENTER, nearest: 3 })),
    contentOf(await overHttp(peer.url, { near: CENTER, nearest: 3 }))
  )

  const wider = { near: CENTER, radiusMeters: 1200 }
  for (const query of [wider, { ...HERE, maxAgeMs: 0 }, { filter: 'levels = 1' }])
    t.is((await t.throwsAsync(client.query(collection, query))).kind, 'unavailable')
  for (const query of [wider, { filter: 'levels = 1' }, { ...wider, strategy: 'ship' }]) {
    const partial = await client.query(collection, { ...query, allowPartial: true })
    t.true(!partial.isComplete && partial.features.length > 0)
    const unknown = (await Promise.all(partial.missing.map(bbox => overHttp(peer.url, { ...query, bbox })))).flatMap(
      contentOf
    )
    t.deepEqual([...new Set([...contentOf(partial), ...unknown])].sort(), contentOf(await overHttp(peer.url, query)))
  }

  await changeHere(t, peer.url)
  await goOnline(client, relay)
  t.deepEqual(
    contentOf(await client.query(collection, { ...HERE, maxAgeMs: 0 })),
    contentOf(await overHttp(peer.url, HERE))
  )
})

test.serial(
  'a restarted app answers offline, then catches up for less than a cold load, also with a peer that was restarted',
  async t => {
    const options = { source: townFile(), dataDir: temporaryFolder() }
    let own = await startTown(options)
    t.teardown(() => own.close())
    const relay = await relayTo(t, own.url)
    const wide = { near: CENTER, radiusMeters: 1000, maxAgeMs: 0 }
    const storage = mapStorage()
    const first = clientOf(t, relay.url, { storage })
    let before = await first.query(collection, wide)
    await first.close()
    const coldBytes = relay.bytes
    for (const restartsPeer of [false, true]) {
      relay.cut()
      await changeHere(t, own.url)
      if (restartsPeer) {
        await own.close()
        relay.peerUrl = (own = await startTown(options)).url
      }
      const client = clientOf(t, relay.url, { storage })
      t.deepEqual(contentOf(await client.query(collection, { ...wide, maxAgeMs: undefined })), contentOf(before))
      relay.bytes = 0
      await goOnline(client, relay)
      before = await client.query(collection, wide)
      t.deepEqual(contentOf(before), contentOf(await overHttp(own.url, wide)))
      t.true(relay.bytes < coldBytes / 5, `${relay.bytes} of ${coldBytes} bytes`)
      await client.close()
    }
  }
)

test.serial('offline writes survive a restart, apply in order, and a conflict is reported', async t => {
  const relay = await relayTo(t, peer.url)
  const storage = mapStorage()
  const first = clientOf(t, relay.url, { storage })
  const [{ id, version }] = (await first.query(collection, HERE)).features
  await goOffline(first, relay)
  const writes = [
    { ...creation('Queued'), id: 'queued' },
    { op: 'update', collection, id: String(id), ifVersions: [version], properties: { name: 'Mine' } },
    { op: 'update', collection, id: 'queued', add: { levels: 2 } }
  ]
  const receipts = await Promise.all(writes.map(write => first.write(write)))
  t.true(receipts.every(({ isCommitted }) => !isCommitted))
  // The app is killed: it gets no chance to close.
  const entries = new Map(storage.entries)
  await first.close()
  await clientOf(t, peer.url).write({ op: 'update', collection, id: String(id), properties: { name: 'Theirs' } })

  const outcomes = []
  const second = clientOf(t, relay.url, {
    storage: mapStorage(entries),
    onQueuedWrite: outcome => outcomes.push(outcome)
  })
  await becomes(second, 'offline')
  t.is(second.status.queuedWrites, 3)
  await goOnline(second, relay)
  await eventually('an empty queue', () => ![...entries.keys()].some(key => key.startsWith('write')))
  t.deepEqual(
    outcomes.map(({ key, writes, error }) => [key, writes, error?.kind]),
    receipts.map(({ key }, i) => [key, [writes[i]], i === 1 ? 'changed' : undefined])
  )
  t.like(await named('Queued'), [{ properties: { levels: 2 } }])
  t.deepEqual([(await named('Mine')).length, (await named('Theirs')).length], [0, 1])
})

test.serial('a write whose reply was lost applies once', async t => {
  const relay = await relayTo(t, peer.url)
  const outcomes = []
  const client = clientOf(t, relay.url, { onQueuedWrite: outcome => outcomes.push(outcome) })
  await becomes(client, 'online')
  relay.state = 'deaf'
  const writing = client.write(creation('Once'))
  await eventually('the commit', async () => (await named('Once')).length > 0)
  await goOffline(client, relay)
  t.false((await writing).isCommitted)
  await goOnline(client, relay)
  await eventually('the outcome', () => outcomes.length > 0)
  t.deepEqual(contentOf(outcomes[0]), contentOf({ features: await named('Once') }))
})

test.serial('it fails over from a dead address, a peer that stops and one that falls silent', async t => {
  const edges = await Promise.all([0, 1].map(() => startPeer({ join: peer.addresses, http: '127.0.0.1:0' })))
  t.teardown(() => Promise.all(edges.map(edge => edge.close())))
  const [dead, silent] = [await relayTo(t, peer.url), await relayTo(t, edges[1].url)]
  dead.cut()
  const client = clientOf(t, [dead.url, edges[0].url, silent.url, peer.url], { timeoutMs: 3000 })
  for (const [url, fail] of [
    [edges[0].url, () => edges[0].close()],
    [
      silent.url,
      () => {
        silent.state = 'silent'
      }
    ],
    [peer.url, () => {}]
  ]) {
    await eventually(
      url,
      async () =>
        (await client.query(collection, { ...HERE, maxAgeMs: 0 }).catch(() => {})) && client.status.peer !== undefined
    )
    t.deepEqual(
      contentOf(await client.query(collection, { ...HERE, maxAgeMs: 0 })),
      contentOf(await overHttp(peer.url, HERE))
    )
    t.is(client.status.peer, url)
    await fail()
    await changeHere(t, peer.url)
  }
})

test('back-off doubles up to a limit, with jitter', t => {
  for (const [failures, mostMs] of [
    [1, 500],
    [2, 1000],
    [5, 8000],
    [2000, 15_000]
  ]) {
    const delays = Array.from({ length: 50 }, () => backOffMs(failures))
    t.true(delays.every(delayMs => delayMs >= mostMs / 2 && delayMs <= mostMs) && new Set(delays).size > 40)
  }
})

test.serial('it reconnects by itself', async t => {
  const relay = await relayTo(t, peer.url)
  const states = []
  const client = clientOf(t, relay.url, { onStatus: ({ connection }) => states.push(connection) })
  await becomes(client, 'online')
  await goOffline(client, relay)
  t.is(client.status.connectionError.kind, 'unavailable')
  relay.restore()
  await becomes(client, 'online')
  t.deepEqual(states, ['online', 'connecting', 'offline', 'online'])
})

test.serial('whichever stored entry is damaged, it says so and answers rightly', async t => {
  const { entries } = await filledStorage(t)
  const expected = contentOf(await overHttp(peer.url, HERE))
  const damages = [
    bytes => bytes.subarray(0, -9),
    bytes => bytes.with(bytes.length >> 1, ~bytes[bytes.length >> 1]),
    () => 'not bytes'
  ]
  for (const key of ['catalog', 'stamps', [...entries.keys()].find(key => key.startsWith('cell'))]) {
    for (const damage of damages) {
      const client = clientOf(t, peer.url, { storage: mapStorage(new Map(entries).set(key, damage(entries.get(key)))) })
      t.deepEqual(contentOf(await client.query(collection, HERE)), expected)
      t.regex(client.status.storageError.message, new RegExp(`"${key}" cannot be read`))
    }
  }
})

test.serial('a storage that cannot be opened leaves it working in memory', async t => {
  const client = clientOf(t, peer.url, {
    storage: {
      keys() {
        throw new Error('denied')
      }
    }
  })
  t.true((await client.query(collection, HERE)).features.length > 0)
  t.true((await client.write(creation('In memory'))).isCommitted)
  t.like(client.status, { isPersistent: false, storageError: { message: 'The storage cannot be opened: denied' } })
})

test.serial('in a full storage, cells give way to a write, and what cannot be stored is sent from memory', async t => {
  const storage = await filledStorage(t)
  const { entries, set } = storage
  let maxEntries = entries.size
  storage.set = async (key, bytes) => {
    if (!entries.has(key) && entries.size >= maxEntries) throw new Error('quota exceeded')
    await set(key, bytes)
  }
  const relay = await relayTo(t, peer.url)
  relay.cut()
  const client = clientOf(t, relay.url, { storage })
  await client.write(creation('Stored'))
  t.is([...entries.keys()].filter(key => key.startsWith('write')).length, 1)
  maxEntries = 0
  await client.write(creation('Stored'))
  t.false(client.status.isPersistent)
  t.regex(client.status.storageError.message, /quota exceeded/)
  t.true((await client.query(collection, HERE)).isComplete)
  await goOnline(client, relay)
  await eventually('both writes', async () => (await named('Stored')).length === 2)
})

test.serial("cells and writes of one data set never mix with another's", async t => {
  const other = await startTown({ source: townFile(300) })
  t.teardown(() => other.close())
  const relay = await relayTo(t, other.url)
  relay.cut()
  const outcomes = []
  const storage = await filledStorage(t)
  const client = clientOf(t, relay.url, { storage, onQueuedWrite: outcome => outcomes.push(outcome) })
  await client.write(creation('Astray'))
  await goOnline(client, relay)
  t.deepEqual(contentOf(await client.query(collection, HERE)), contentOf(await overHttp(other.url, HERE)))
  await eventually('the outcome', () => outcomes.length > 0)
  t.is(outcomes[0].error.kind, 'conflict')
  t.deepEqual(await named('Astray', other.url), [])
})

test.serial('a peer that is cut off from its origin still answers from what it has', async t => {
  const origin = await startTown()
  const edge = await startPeer({ join: origin.addresses, http: '127.0.0.1:0' })
  t.teardown(() => edge.close())
  const [
    {
      geometry: {
        coordinates: [x, y]
      }
    }
  ] = (await overHttp(origin.url, { bbox: edge.status().zones[0] })).features.filter(({ geometry }) => {
    const [x, y] = geometry.coordinates
    const [west, south, east, north] = edge.status().zones[0]
    return x > west + 0.005 && x < east - 0.005 && y > south + 0.005 && y < north - 0.005
  })
  const owned = { bbox: [x, y, x, y] }
  const expected = contentOf(await overHttp(edge.url, owned))
  await origin.close()
  const client = clientOf(t, edge.url, { maxStalenessMs: 100 })
  const answer = await eventually('a stale answer', async () => {
    const { isStale } = await client.query(collection, { ...owned, strategy: 'ship' })
    return isStale && client.query(collection, owned)
  })
  t.deepEqual(contentOf(answer), expected)
  t.like(answer, { isStale: true, isComplete: true })
})

test.serial('cells of a collection without a change log are stored, and revalidated by digests', async t => {
  const proxy = await startPeer({ source: peer.url, http: '127.0.0.1:0', collections: COLLECTIONS })
  t.teardown(() => proxy.close())
  const client = clientOf(t, proxy.url, { storage: await filledStorage(t, proxy.url) })
  t.deepEqual((await client.query(collection, HERE)).trace.remainder, [])
  await changeHere(t, peer.url)
  t.deepEqual(
    contentOf(await client.query(collection, { ...HERE, maxAgeMs: 0 })),
    contentOf(await overHttp(peer.url, HERE))
  )
})

test.serial('a write that is aborted before it was sent is taken back', async t => {
  const relay = await relayTo(t, peer.url)
  relay.state = 'silent'
  const [storage, controller] = [mapStorage(), new AbortController()]
  const client = clientOf(t, relay.url, { storage, timeoutMs: 600_000 })
  const writing = client.write(creation('Withdrawn'), controller)
  await eventually('a connection', () => storage.entries.size > 0 && relay.connections > 0)
  controller.abort()
  await t.throwsAsync(writing, { name: 'AbortError', any: true })
  await eventually('its removal', () => storage.entries.size === 0)
  await goOnline(client, relay)
  await client.write(creation('Later'))
  await eventually('the later write', async () => (await named('Later')).length > 0)
  t.deepEqual(await named('Withdrawn'), [])
})
