/**
 * What an app in plain JavaScript may get wrong. Ava fails the file on an unhandled rejection, which would end such an
 * app.
 */
import test from 'ava'
import { DiscoError, connect } from '../../dist/client/node.js'
import { eventually } from '../support/processes.js'
import { CENTER, clientOf, contentOf, goOffline, relayTo, startTown } from './town.js'

let peer
test.before(async () => {
  peer = await startTown()
})
test.after.always(() => peer?.close())

const nearby = { near: CENTER, radiusMeters: 200 }

test.serial('a wrong query rejects its own call and nothing else', async t => {
  const client = clientOf(t, peer.url)
  const refused = (query, message) => t.throwsAsync(client.query('town', query), { instanceOf: DiscoError, message })
  await refused(null, /takes an object/)
  await refused('levels > 2', /takes an object/)
  await refused({ near: { lng: 6, lat: 50 }, radiusMeters: 5 }, 'near must be [longitude, latitude].')
  await refused({ bbox: { west: 6 } }, 'bbox must be [west, south, east, north].')
  await t.throwsAsync(client.query('town', { ...nearby, signal: new AbortController() }), { message: /signal/ })
  t.true((await client.query('town', nearby)).features.length > 0)
})

test.serial('an option that is misspelt or misplaced is refused', async t => {
  t.throws(() => connect(peer.url, { onQueuedWrites() {} }), { instanceOf: DiscoError, message: /no "onQueuedWrites"/ })
  const client = clientOf(t, peer.url)
  const write = { op: 'delete', collection: 'town', id: '1' }
  await t.throwsAsync(client.write(write, { ifVersions: ['old'] }), {
    instanceOf: DiscoError,
    message: /no "ifVersions"/
  })
  t.true((await client.write(write)).isCommitted)
})

test.serial('a URL object names a peer', async t => {
  t.is((await clientOf(t, new URL(peer.url)).collections())[0].id, 'town')
})

test.serial('a watch needs no handlers, and without one for errors it logs them', async t => {
  const client = clientOf(t, peer.url)
  const logged = []
  const { error } = console
  console.error = ({ message }) => logged.push(message)
  t.teardown(() => {
    console.error = error
  })
  const watch = client.watch('town', nearby)
  client.watch('village', nearby, {}).close()
  client.watch('city', nearby, { enter() {} })
  await eventually('features and the error', () => watch.features.length > 0 && logged.length > 0)
  t.deepEqual([...new Set(logged)], ['There is no collection "city".'])
})

test.serial('a storage may be synchronous, give ArrayBuffers, and give null for an unknown key', async t => {
  const entries = new Map()
  const storage = {
    keys: () => [...entries.keys()],
    get: key => entries.get(key) ?? null,
    set(key, bytes) {
      entries.set(key, Uint8Array.from(bytes).buffer)
    },
    delete(key) {
      entries.delete(key)
    }
  }
  const relay = await relayTo(t, peer.url)
  const first = clientOf(t, relay.url, { storage })
  const answer = await first.query('town', nearby)
  await goOffline(first, relay)
  await first.write({ op: 'delete', collection: 'town', id: '2' })
  await first.close()
  t.like(first.status, { isPersistent: true, storageError: undefined })
  const second = clientOf(t, relay.url, { storage })
  t.deepEqual(contentOf(await second.query('town', nearby)), contentOf(answer))
  t.like(second.status, { queuedWrites: 1, storageError: undefined })
})
