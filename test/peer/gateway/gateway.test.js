import { once } from 'node:events'
import test from 'ava'
import fc from 'fast-check'
import { WebSocket } from 'ws'
import { TRUE } from '../../../dist/model/filter/expression.js'
import { Connection } from '../../../dist/peer/gateway/connection.js'
import { GATEWAY_LIMITS } from '../../../dist/peer/gateway/limits.js'
import { SocketStream } from '../../../dist/peer/gateway/socket-stream.js'
import { LimitCounter } from '../../../dist/runtime/limit-counter.js'
import { systemClock } from '../../../dist/runtime/system-clock.js'
import { encodeMessage } from '../../../dist/wire/codec/encode.js'
import { queryToWire } from '../../../dist/wire/messages/queries.js'
import { Channel } from '../../../dist/wire/rpc/channel.js'
import { frameOf } from '../../../dist/wire/rpc/frames.js'
import { GATEWAY_PROTOCOL_VERSION, OLDEST_GATEWAY_PROTOCOL_VERSION } from '../../../dist/wire/rpc/protocol.js'
import { CENTER, TOKEN, becomes, clientOf, startTown, townFile } from '../../client/town.js'
import { ask } from '../../support/http.js'
import { eventually } from '../../support/processes.js'

const READ_TOKEN = 'read-token'
const HELLO = { type: 'ClientHello', version: GATEWAY_PROTOCOL_VERSION, token: READ_TOKEN, catalogTag: '' }
const SHIP = {
  type: 'Ship',
  query: queryToWire({ collection: 'town', filter: TRUE, limit: 3 }, 0),
  maxAgeMs: -1,
  nearest: [],
  explain: false
}
const POLL = {
  type: 'Poll',
  follower: 'me',
  generation: 1,
  round: 1,
  acknowledged: 0,
  edits: [],
  maxAgeMs: Infinity,
  minPosition: -1,
  waitMs: 0,
  isWarm: false,
  wantsPatches: true,
  via: []
}
const WRITE = {
  type: 'Write',
  batch: JSON.stringify({ writes: [{ op: 'update', collection: 'town', id: '1', add: { levels: 1 } }] }),
  mayRepeat: false,
  via: []
}

let peer
test.before(async () => {
  peer = await startTown({ source: townFile(200), readToken: READ_TOKEN, cors: ['https://maps.example'] })
})
test.after.always(() => peer?.close())

/** A bare channel to the gateway. */
async function dial(t, options) {
  const socket = new WebSocket(`${peer.url}/gateway`, options)
  t.teardown(() => socket.terminate())
  await once(socket, 'open')
  const closed = once(socket, 'close')
  const channel = new Channel(
    {
      listen: ({ data, close }) => socket.on('message', data).on('close', () => close('closed')),
      write: bytes => socket.send(bytes) ?? true,
      close: () => socket.close()
    },
    { notice() {}, closed() {} },
    { clock: systemClock, limits: new LimitCounter(), pingMs: 1000 }
  )
  channel.allowLargeMessages()
  return { socket, closed, channel, request: message => channel.request(message, { maxSilenceMs: Infinity }) }
}

async function greeted(t, hello) {
  const connection = await dial(t)
  return Object.assign(connection, { welcome: await connection.request({ ...HELLO, ...hello }) })
}

const reached = limit => peer.status().limitsReached[`gateway.${limit}`] ?? 0
const edit = (mode, first, length) => ({
  collection: 'town',
  mode,
  level: 8,
  keys: Array.from({ length }, (_, i) => first + i),
  allTypes: true,
  types: [],
  since: -1
})

test.serial("the handshake checks the version, the token and the page's origin", async t => {
  const refusals = [
    [{ version: 99 }, {}, /version 99/],
    [{ token: '' }, {}, /needs a token/],
    [{ token: 'guess' }, {}, /token is wrong/],
    [{}, { origin: 'https://other.example' }, /--cors/],
    [{}, { origin: 'null' }, /--cors/],
    [{}, { origin: 'http://127.0.0.1:1' }, /--cors/]
  ]
  for (const [hello, options, message] of refusals) {
    const { request, closed } = await dial(t, options)
    t.is((await t.throwsAsync(request({ ...HELLO, ...hello }), { message })).kind, 'refused')
    // There is no second guess, and nothing is served.
    await t.throwsAsync(request(hello.token === 'guess' ? HELLO : SHIP), { message: 'closed' })
    await closed
  }
  for (const origin of [undefined, peer.url, 'https://maps.example'])
    t.false((await (await dial(t, { origin })).request(HELLO)).mayWrite)

  const client = clientOf(t, peer.url, { token: 'guess' })
  await becomes(client, 'offline')
  t.is((await t.throwsAsync(client.query('town'), { message: /token is wrong/ })).kind, 'refused')
  await t.throwsAsync(client.write({ op: 'delete', collection: 'town', id: '1' }), { message: /token is wrong/ })
})

test.serial('every protocol version from the oldest to the current is served, and no other', async t => {
  for (let version = OLDEST_GATEWAY_PROTOCOL_VERSION; version <= GATEWAY_PROTOCOL_VERSION; version++)
    t.is((await (await greeted(t, { version })).request(SHIP)).records.ends.length, 3)
  for (const version of [OLDEST_GATEWAY_PROTOCOL_VERSION - 1, GATEWAY_PROTOCOL_VERSION + 1]) {
    const message = new RegExp(`protocol version ${version} and the peer ${GATEWAY_PROTOCOL_VERSION}`)
    t.is((await t.throwsAsync(greeted(t, { version }), { message })).kind, 'refused')
  }
})

test.serial('the catalog comes without its sample, and only to a client that lacks it', async t => {
  const { catalog, catalogTag } = (await greeted(t)).welcome
  t.deepEqual(
    JSON.parse(catalog).collections.map(({ id, sample }) => [id, sample]),
    [['town', []]]
  )
  t.is((await greeted(t, { catalogTag })).welcome.catalog, '')
})

test.serial('only the write token writes', async t => {
  t.is((await t.throwsAsync((await greeted(t)).request(WRITE))).kind, 'read-only')
  t.is((await (await greeted(t, { token: TOKEN })).request(WRITE)).records.ids, '[1]')
})

test.serial("a member's message, a forged frame or an oversized message closes that connection only", async t => {
  const bystander = await greeted(t)
  const { faults } = peer.status().gateway
  const violations = [
    connection => connection.request({ type: 'GetCatalog' }),
    connection =>
      connection.request({
        type: 'GetHistory',
        collection: 'town',
        isEverywhere: true,
        boxes: [],
        after: 0,
        until: 0,
        mayReadLog: true,
        via: []
      }),
    connection =>
      connection.channel.notify({ type: 'Recruit', target: { id: 'x', addresses: [] }, maxLoad: 0, via: [] }),
    connection => connection.socket.send('plain text, not a frame'),
    connection =>
      connection.socket.send(frameOf({ kind: 'request', id: 1, payload: encodeMessage(SHIP).subarray(0, 40) }, 0)),
    connection => connection.request({ ...WRITE, batch: ' '.repeat(GATEWAY_LIMITS.messageBytes) })
  ]
  for (const violation of violations) {
    const connection = await greeted(t)
    violation(connection)?.catch(() => {})
    await connection.closed
  }
  t.is(peer.status().gateway.faults, faults + violations.length)
  t.true(reached('messageBytes') > 0)
  const inflated = await greeted(t)
  inflated.socket.send(new Uint8Array(1 << 20))
  await inflated.closed
  t.is((await bystander.request(SHIP)).records.ends.length, 3)
})

test.serial(
  "a follower's name reaches no other client's scope, which is limited and ends with its connection",
  async t => {
    const [first, second] = [await greeted(t), await greeted(t)]
    const response = await first.request({ ...POLL, edits: [edit(0, 0, 10)] })
    const { serial } = await second.request({ ...POLL, generation: 2, edits: [edit(0, 0, 5)] })
    await second.request({ ...POLL, follower: 'another', generation: 2, round: 2, acknowledged: serial })
    t.false((await first.request({ ...POLL, round: 2, acknowledged: response.serial })).isLost)
    t.like(peer.status().changes, { followers: 2, scopeTiles: 15 })

    t.is(
      (await t.throwsAsync(second.request({ ...POLL, generation: 2, round: 3, edits: [edit(2, 0, 1)] }))).kind,
      'refused'
    )
    t.is(
      (
        await t.throwsAsync(
          second.request({ ...POLL, generation: 2, round: 3, edits: [edit(0, 5, GATEWAY_LIMITS.scopeCells)] })
        )
      ).kind,
      'too-large'
    )
    t.is(reached('scopeCells'), 1)
    first.socket.terminate()
    await eventually('no scope', () => peer.status().changes.scopeTiles === 0)
  }
)

test.serial('requests with bytes changed at random get a reply, a typed failure or a closed connection', async t => {
  const fill = {
    type: 'Fill',
    cells: { collection: 'town', gridLevel: 8, groups: [{ allTypes: true, types: [], cells: [5] }] },
    need: { maxAgeMs: 1000, position: -1 },
    via: []
  }
  const messages = [{ ...SHIP, nearest: [...CENTER, 500] }, { ...POLL, edits: [edit(0, 5, 2)] }, fill].map(message =>
    encodeMessage(message)
  )
  await fc.assert(
    fc.asyncProperty(
      fc.constantFrom(...messages),
      fc.nat(),
      fc.integer({ min: 1, max: 255 }),
      async (bytes, place, mask) => {
        const { socket, closed } = await greeted(t)
        const at = place % bytes.length
        socket.send(frameOf({ kind: 'request', id: 77, payload: bytes.with(at, bytes[at] ^ mask) }, 0))
        const [reply] = await Promise.race([once(socket, 'message'), closed])
        t.false(String(reply).includes('internal'))
        socket.terminate()
      }
    ),
    { seed: 2, numRuns: 100 }
  )
  t.is((await (await greeted(t)).request(SHIP)).records.ends.length, 3)
})

test.serial('pages and requests under way are limited, as /status shows', async t => {
  const { request } = await greeted(t)
  const pages = reached('pageFeatures')
  t.is((await t.throwsAsync(request({ ...SHIP, query: { ...SHIP.query, limit: 10_001 } }))).kind, 'too-large')
  // Frames that arrive together are all under way before the first is answered.
  const { socket } = await greeted(t)
  socket.send(
    Buffer.concat(
      Array.from({ length: GATEWAY_LIMITS.activeRequests + 2 }, (_, id) =>
        frameOf({ kind: 'request', id, payload: encodeMessage(SHIP) }, 0)
      )
    )
  )
  await eventually('two refusals', () => reached('activeRequests') === 2)
  const { json } = await ask(peer.url, '/status', { headers: { authorization: `Bearer ${READ_TOKEN}` } })
  t.deepEqual(json.gateway.limits, GATEWAY_LIMITS)
  t.like(json.limitsReached, { 'gateway.pageFeatures': pages + 1, 'gateway.activeRequests': 2 })
})

test('replies that a client leaves unread are limited', async t => {
  const counts = { requests: 0, unsentBytes: 0 }
  const limits = []
  const reply = {
    type: 'Deltas',
    deltas: [{ id: '1', isPatch: false, bytes: new Uint8Array(GATEWAY_LIMITS.replyBytes) }]
  }
  let data
  const connection = new Connection(
    {
      listen: listener => {
        data = listener.data
      },
      write: () => false,
      close() {}
    },
    {
      clock: systemClock,
      counts,
      reached: limit => limits.push(limit),
      closed() {},
      greet: () => ({ welcome: { type: 'ClientWelcome' }, services: [{ handlers: { Ship: () => reply }, close() {} }] })
    }
  )
  ;[HELLO, SHIP, SHIP, SHIP].forEach((message, id) =>
    data(frameOf({ kind: 'request', id, payload: encodeMessage(message) }, 0))
  )
  await eventually('a refusal', () => limits.length > 0)
  t.deepEqual([limits, counts.unsentBytes], [['unsentBytesPerClient'], 2 * GATEWAY_LIMITS.replyBytes])
  connection.close()
  t.is(counts.unsentBytes, 0)
})

test.serial('a plain request that offers an upgrade is still answered', async t => {
  const headers = {
    authorization: `Bearer ${READ_TOKEN}`,
    connection: 'Upgrade, HTTP2-Settings',
    upgrade: 'h2c',
    'http2-settings': ''
  }
  t.is((await ask(peer.url, '/collections', { headers })).json.collections[0].id, 'town')
})

test('a client that does not read is not read from and then dropped, and a silent one is pinged first', t => {
  const calls = []
  const timers = new Map()
  const clock = {
    after: (delayMs, action) => {
      timers.set(delayMs, action)
      return () => timers.delete(delayMs)
    }
  }
  const socket = {
    on() {},
    send(_, sent) {
      socket.flush = sent
    }
  }
  for (const name of ['pause', 'resume', 'ping', 'terminate']) socket[name] = () => calls.push(name)
  const stream = new SocketStream(socket, clock, limit => calls.push(limit))
  stream.listen({ drain: () => calls.push('drain') })
  t.false(stream.write(new Uint8Array(1 << 20)))
  socket.flush()
  t.false(timers.has(GATEWAY_LIMITS.stalledReaderMs))
  stream.write(new Uint8Array(1 << 20))
  timers.get(GATEWAY_LIMITS.stalledReaderMs)()
  t.deepEqual(calls.splice(0), ['pause', 'resume', 'drain', 'pause', 'stalledReaderMs', 'terminate'])
  for (let i = 0; i < 2; i++) timers.get(GATEWAY_LIMITS.silenceMs)()
  t.deepEqual(calls, ['ping', 'silenceMs', 'terminate'])
})
