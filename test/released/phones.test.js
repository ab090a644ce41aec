import test from 'ava'
import { startPeer } from '../../dist/peer/index.js'
import { mapStorage } from '../client/relay.js'
import { TOKEN, becomes, clientOf, goOnline, relayTo } from '../client/town.js'
import { ask } from '../support/http.js'
import { eventually } from '../support/processes.js'
import { PLACES, dataDirWith, storedBytes, storedNames } from './stored.js'

// Each is the storage of an app that read this box from store-2, and then made two writes offline.
const bbox = [5.9999, 49.9999, 6.0001, 50.0001]
const propertiesOf = ({ features }) => Object.fromEntries(features.map(({ id, properties }) => [id, properties]))

for (const name of storedNames('phone')) {
  test.serial(`${name} answers offline, and then delivers its queued writes`, async t => {
    const peer = await startPeer({
      source: PLACES,
      dataDir: dataDirWith('store-2.sqlite.gz'),
      http: '127.0.0.1:0',
      writeToken: TOKEN
    })
    t.teardown(() => peer.close())
    const relay = await relayTo(t, peer.url)
    relay.cut()
    const entries = Object.entries(JSON.parse(storedBytes(name))).map(([key, text]) => [
      key,
      Buffer.from(text, 'base64')
    ])
    const outcomes = []
    const client = clientOf(t, relay.url, {
      storage: mapStorage(new Map(entries)),
      onQueuedWrite: outcome => outcomes.push(outcome)
    })
    await becomes(client, 'offline')
    t.deepEqual(propertiesOf(await client.query('places', { bbox })), { 1: { type: 'shop', visits: 2 } })
    t.like(client.status, { queuedWrites: 2, storageError: undefined })

    await goOnline(client, relay)
    await eventually('both outcomes', () => outcomes.length === 2)
    t.deepEqual(
      outcomes.map(({ isCommitted }) => isCommitted),
      [true, true]
    )
    const written = { 1: { type: 'shop', visits: 12 }, stall: { name: 'Früchte' } }
    t.deepEqual(propertiesOf((await ask(peer.url, `/collections/places/items?bbox=${bbox}`)).json), written)
    t.deepEqual(propertiesOf(await client.query('places', { bbox, maxAgeMs: 0 })), written)
  })
}
