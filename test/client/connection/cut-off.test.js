import test from 'ava'
import WebSocket from 'ws'
import { ship } from '../../../dist/client/cache/shipping.js'
import { Link } from '../../../dist/client/connection/link.js'
import { and } from '../../../dist/model/filter/expression.js'
import { startPeer } from '../../../dist/peer/index.js'
import { StoppableClock } from '../../../dist/runtime/stoppable-clock.js'
import { systemClock } from '../../../dist/runtime/system-clock.js'
import { decodeMessage } from '../../../dist/wire/codec/decode.js'
import { FrameReader } from '../../../dist/wire/rpc/frames.js'
import { DiscoProcess, eventually, temporaryFolder } from '../../support/processes.js'
import {
  CENTER,
  TOKEN,
  becomes,
  clientOf,
  contentOf,
  overHttp,
  point,
  recordedWatch,
  relayTo,
  startTown,
  townFile
} from '../town.js'

const HERE = { near: CENTER, radiusMeters: 400 }
const NEW = { op: 'create', collection: 'town', id: '9000', geometry: point(CENTER), properties: {} }

/**
 * An edge, and an origin that `move` starts again where the edge does not find it. Clients reach it through the relay.
 */
async function startPair(t) {
  const options = { source: townFile(300), dataDir: temporaryFolder(), listen: ['/ip4/127.0.0.1/tcp/0'] }
  let origin = await startTown(options)
  const edge = await startPeer({ join: origin.addresses, http: '127.0.0.1:0', writeToken: TOKEN })
  t.teardown(() => Promise.all([edge.close(), origin.close()]))
  const relay = await relayTo(t, origin.url)
  async function move() {
    await origin.close()
    origin = await startTown(options)
    relay.peerUrl = origin.url
  }
  return { edge, relay, move, stopOrigin: () => origin.close() }
}

test.serial(
  'queries, writes, watches and disco watch fail over from a peer that is cut off from its origin',
  async t => {
    const { edge, relay, move } = await startPair(t)
    const urls = [edge.url, relay.url]
    const [fetching, shipping, writing, local, remote] = Array.from({ length: 5 }, (_, i) =>
      clientOf(t, urls, { maxStalenessMs: i === 3 ? 600 : undefined })
    )
    const watches = [recordedWatch(local, HERE), recordedWatch(remote, { ...HERE, strategy: 'ship' })]
    const disco = new DiscoProcess(['watch', '--url', urls.join(), '--ids', NEW.id])
    t.teardown(() => disco.stop())
    await disco.waitFor(/ready/)
    await Promise.all([
      ...watches.map(watch => watch.until('ready')),
      ...[fetching, shipping, writing].map(client => becomes(client, 'online'))
    ])
    await move()

    t.true((await writing.write(NEW)).isCommitted)
    const expected = contentOf(await overHttp(relay.url, HERE))
    t.deepEqual(contentOf(await fetching.query('town', { ...HERE, strategy: 'cells' })), expected)
    await eventually("the edge's cells to be stale", () => edge.status().changes.ageMs > 1000)
    const shipped = await shipping.query('town', { ...HERE, strategy: 'ship' })
    t.deepEqual([contentOf(shipped), shipped.isStale], [expected, false])
    for (const watch of watches) {
      await watch.until('enter 9000')
      t.deepEqual(watch.told(), expected)
    }
    await disco.waitFor(/"enter".*9000/)
  }
)

test.serial('queries under way together, and a watch, get past several peers that are cut off', async t => {
  const { edge, relay, move } = await startPair(t)
  const urls = [edge.url, (await relayTo(t, edge.url)).url, relay.url]
  const [asking, watching] = [clientOf(t, urls), clientOf(t, urls)]
  const watch = recordedWatch(watching, { ...HERE, strategy: 'ship' })
  await Promise.all([watch.until('ready'), becomes(asking, 'online')])
  await move()
  const answers = await Promise.all(Array.from({ length: 8 }, () => asking.query('town', { limit: 3 })))
  t.deepEqual(
    answers.map(({ features }) => features.length),
    Array(8).fill(3)
  )
  await asking.write(NEW)
  await watch.until('enter 9000')
})

/** A link to the edge by two URLs, on a clock whose one-minute timers are handed to `onMinute`. */
async function linkTo(t, edge, onMinute) {
  const relays = [await relayTo(t, edge.url), await relayTo(t, edge.url)]
  const timers = new StoppableClock(systemClock)
  const clock = {
    now: () => timers.now(),
    after: (delayMs, action) => (delayMs === 60_000 ? onMinute(action) : timers.after(delayMs, action))
  }
  const link = new Link({ urls: relays.map(({ url }) => url), token: '', timeoutMs: 10_000, WebSocket }, clock, {
    catalogTag: () => '',
    welcomed() {},
    changed() {}
  })
  t.teardown(() => {
    link.close()
    timers.stop()
  })
  void link.run()
  await link.connected()
  return { link, connections: () => relays.map(({ connections }) => connections) }
}

test.serial('a request does not go round for good, however long each peer takes to fail it', async t => {
  const { edge, stopOrigin } = await startPair(t)
  const { link, connections } = await linkTo(t, edge, queueMicrotask)
  await stopOrigin()
  t.like(await t.throwsAsync(ship(link, { collection: 'town', filter: and([]), limit: 1 })), {
    kind: 'unavailable'
  })
  t.deepEqual(connections(), [2, 1])
})

test.serial('a watch that went offline while failover was barred causes one once the minute is over', async t => {
  const { edge, stopOrigin } = await startPair(t)
  const minutes = []
  const { link, connections } = await linkTo(t, edge, action => minutes.push(action))
  for (let i = 0; i < 2; i++) {
    link.failOver()
    await link.connected()
  }
  const kinds = []
  link.remoteWatches.watch({ collection: 'town', filter: and([]), events: ['leave'] }, ({ kind }) => kinds.push(kind))
  await eventually('ready', () => kinds.includes('ready'))
  await stopOrigin()
  await eventually('offline', () => kinds.includes('offline'))
  t.false(link.failOver())
  minutes[0]()
  await link.connected()
  t.deepEqual(connections(), [2, 2])
})

test.serial('while no peer reaches the data, a client tries each and then stays', async t => {
  const { edge, stopOrigin } = await startPair(t)
  const relays = [await relayTo(t, edge.url), await relayTo(t, edge.url)]
  const client = clientOf(
    t,
    relays.map(({ url }) => url)
  )
  await becomes(client, 'online')
  await stopOrigin()
  for (let i = 0; i < 4; i++)
    t.like(await t.throwsAsync(client.query('town', { ...HERE, strategy: 'ship' })), { kind: 'unavailable' })
  t.deepEqual(
    relays.map(({ connections }) => connections),
    [2, 1]
  )
})

test.serial('however stale a client may be, it waits no more than 30 s for a poll', async t => {
  const peer = await startTown({ source: townFile(300) })
  t.teardown(() => peer.close())
  const sent = []
  const reader = new FrameReader(
    Infinity,
    ({ kind, payload }) => kind === 'request' && sent.push(decodeMessage(payload))
  )
  class Tapped extends WebSocket {
    send(bytes) {
      reader.push(bytes)
      super.send(bytes)
    }
  }
  await clientOf(t, peer.url, { maxStalenessMs: 86_400_000, WebSocket: Tapped }).query('town', {
    ...HERE,
    strategy: 'cells'
  })
  t.like(await eventually('a standing poll', () => sent.find(({ waitMs }) => waitMs > 0)), {
    isWarm: true,
    waitMs: 30_000
  })
})
