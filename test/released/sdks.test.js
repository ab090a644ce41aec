import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import test from 'ava'
import { WebSocket } from 'ws'
import { startPeer } from '../../dist/peer/index.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { mapStorage } from '../client/relay.js'
import {
  CENTER,
  TOKEN,
  contentOf,
  goOffline,
  goOnline,
  overHttp,
  point,
  randomQuery,
  recordedWatch,
  relayTo,
  startTown
} from '../client/town.js'
import { eventually, temporaryFolder } from '../support/processes.js'
import { storedBytes, storedNames } from './stored.js'

// Each is `disco-cache/client` of a release, bundled and minified for a browser as an app would ship it.
for (const name of storedNames('sdk')) {
  for (const role of ['origin', 'edge']) {
    /** Starts today's peers, and returns a way to connect the old SDK to the one with that role. */
    async function start(t) {
      const file = join(temporaryFolder(), 'sdk.mjs')
      writeFileSync(file, storedBytes(name))
      const { connect } = await import(pathToFileURL(file))
      const peers = [await startTown()]
      if (role === 'edge')
        peers.unshift(await startPeer({ join: peers[0].addresses, http: '127.0.0.1:0', writeToken: TOKEN }))
      t.teardown(async () => {
        for (const peer of peers) await peer.close()
      })
      const clientAt = (url, options) => {
        const client = connect(url, { token: TOKEN, WebSocket, ...options })
        t.teardown(() => client.close())
        return client
      }
      return { url: peers[0].url, clientAt }
    }

    test.serial(`${name} gets the HTTP API's answers from today's ${role}`, async t => {
      const { url, clientAt } = await start(t)
      const client = clientAt(url)
      const random = seededRandom(3)
      const ways = new Set()
      for (let i = 0; i < 60; i++) {
        const query = randomQuery(random)
        const answer = await client.query('town', query)
        t.deepEqual(contentOf(answer), contentOf(await overHttp(url, query)), JSON.stringify(query))
        ways.add(answer.trace.shipped === undefined ? 'cells' : 'shipped')
      }
      t.deepEqual([...ways].sort(), ['cells', 'shipped'])
    })

    test.serial(`${name} watches and writes at today's ${role}, also across a lost connection`, async t => {
      const { url, clientAt } = await start(t)
      const relay = await relayTo(t, url)
      const outcomes = []
      const client = clientAt(relay.url, {
        storage: mapStorage(new Map()),
        onQueuedWrite: outcome => outcomes.push(outcome)
      })
      const area = { near: CENTER, radiusMeters: 200 }
      const watches = ['cells', 'ship'].map(strategy => recordedWatch(client, { ...area, strategy }))
      const allSee = event => Promise.all(watches.map(watch => watch.until(event)))
      await allSee('ready')

      const van = { collection: 'town', id: 'van' }
      const { features } = await client.write({
        op: 'create',
        ...van,
        geometry: point(CENTER),
        properties: { load: 1 }
      })
      await allSee('enter van')
      await client.write({ op: 'update', ...van, add: { load: 2 }, ifVersions: [features[0].version] })
      await allSee('update van')
      await t.throwsAsync(client.write({ op: 'delete', ...van, ifVersions: [features[0].version] }), {
        message: /has changed/
      })

      await goOffline(client, relay)
      t.false(
        (await client.write({ op: 'create', collection: 'town', id: 'bus', geometry: point(CENTER), properties: {} }))
          .isCommitted
      )
      await clientAt(url).write({ op: 'update', ...van, geometry: point([6.001, 50.001]) })
      await goOnline(client, relay)
      await eventually('the queued write', () => outcomes[0]?.isCommitted)
      const expected = contentOf(await overHttp(url, area))
      t.deepEqual([/"van"/.test(expected), /"bus"/.test(expected)], [false, true])
      await eventually('both watches', () => watches.every(watch => String(watch.told()) === String(expected)))
    })
  }
}
