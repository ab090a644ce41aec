// What a peer on real libp2p does with those who should not be talking to it.
import test from 'ava'
import { intersectsBox } from '../../../dist/model/filter/expression.js'
import { LimitCounter } from '../../../dist/runtime/limit-counter.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { systemClock } from '../../../dist/runtime/system-clock.js'
import { Dataset, townDataset } from '../../../dist/sim/workload/data/dataset.js'
import { Channel } from '../../../dist/wire/rpc/channel.js'
import { frameOf } from '../../../dist/wire/rpc/frames.js'
import { OVERLAY_PROTOCOL_VERSION } from '../../../dist/wire/rpc/protocol.js'
import { loopbackNetwork, startTestNode } from '../../support/nodes.js'

const dataset = townDataset(4)
const hello = { type: 'Hello', version: OVERLAY_PROTOCOL_VERSION, proof: new Uint8Array(0), dataset: '' }

async function dial(t, node) {
  const { stream } = await (await loopbackNetwork(t)).dial(node.status().addresses, new AbortController().signal)
  let channel
  const closed = new Promise(resolve => {
    const handler = { request: () => new Promise(() => {}), notice() {}, closed: resolve }
    channel = new Channel(stream, handler, { clock: systemClock, limits: new LimitCounter(), pingMs: 1000 })
  })
  return { stream, closed, ask: message => channel.request(message, { maxSilenceMs: 60_000 }) }
}

test.serial('without the secret no overlay message is answered, before a hello or after a refused one', async t => {
  const { ask } = await dial(t, await startTestNode(t, { dataset, secret: 'open sesame' }))
  await t.throwsAsync(ask({ type: 'GetCatalog' }), { message: /Only members/ })
  await t.throwsAsync(ask(hello), { message: /requires a secret/ })
  await t.throwsAsync(ask({ ...hello, proof: new Uint8Array(32) }), { message: /secret is wrong/ })
  await t.throwsAsync(ask({ type: 'Fetch', collection: 'town', id: '1', via: [] }), { message: /Only members/ })
})

test.serial('another protocol version or data set is refused with the reason', async t => {
  const origin = await startTestNode(t, { dataset })
  const { ask } = await dial(t, origin)
  await t.throwsAsync(ask({ ...hello, version: 99 }), {
    message: new RegExp(`version ${OVERLAY_PROTOCOL_VERSION} and this peer 99`)
  })
  const other = new Dataset({ ...dataset.collection, id: 'village' }, dataset.records)
  await t.throwsAsync(startTestNode(t, { dataset: other, through: origin }), {
    message: /^Cannot join .*another data set/
  })
})

test.serial('a forged or oversized frame closes its link with one log line, and the peer keeps serving', async t => {
  const reasons = []
  const origin = await startTestNode(t, { dataset, log: { ...silentLog, warn: ({ reason }) => reasons.push(reason) } })
  for (const bytes of [
    Uint8Array.of(0, 0, 0, 64, 1, 0, 0, 0, 0),
    frameOf({ kind: 'request', id: 9, payload: new Uint8Array(64).fill(0xf0) }, 0)
  ]) {
    const { ask, stream, closed } = await dial(t, origin)
    await ask(hello)
    stream.write(bytes)
    await closed
  }
  t.deepEqual(reasons, [
    'Malformed message: a frame of 1073741824 bytes is over the limit of 61440.',
    'Malformed message: an offset or length points outside it.'
  ])
  const edge = await startTestNode(t, { through: origin })
  t.is(
    (await edge.query({ collection: 'town', filter: intersectsBox(dataset.collection.extent), limit: 1 })).matched,
    dataset.records.length
  )
})

test.serial('a peer that is refused again for the same reason is logged once', async t => {
  const reasons = []
  const { ask } = await dial(
    t,
    await startTestNode(t, {
      dataset,
      secret: 'open sesame',
      log: { ...silentLog, warn: ({ told }) => reasons.push(told) }
    })
  )
  for (const version of [OVERLAY_PROTOCOL_VERSION, OVERLAY_PROTOCOL_VERSION, OVERLAY_PROTOCOL_VERSION, 99])
    await t.throwsAsync(ask({ ...hello, version }))
  t.deepEqual(
    reasons.map(told => /secret|version/.exec(told)[0]),
    ['secret', 'version']
  )
})
