import { setImmediate as turn } from 'node:timers/promises'
import test from 'ava'
import { ParentSelector } from '../../dist/origin/parent-selector.js'
import { Origins } from '../../dist/overlay/membership/origins.js'
import { LimitCounter } from '../../dist/runtime/limit-counter.js'
import { silentLog } from '../../dist/runtime/log.js'
import { LinkError } from '../../dist/wire/rpc/channel.js'

test('an edge leaves its relay once an origin answers, and a late relayed reply does not undo that', async t => {
  const world = { nowMs: 0, isOriginUp: false, relayReply: Promise.resolve() }
  const context = {
    self: { id: 'edge' },
    clock: { now: () => world.nowMs },
    log: silentLog,
    limits: new LimitCounter(),
    settings: { heartbeatMs: 1000 }
  }
  const reach = async ({ id }) => {
    if (id === 'origin' && !world.isOriginUp) throw new LinkError('nobody answers there')
  }
  const request = async to => {
    await (to.id === 'relay' ? world.relayReply : reach(to))
    return { from: to.id }
  }
  const origins = new Origins(context, false)
  origins.learn([{ id: 'origin', addresses: [] }], 'origin')
  const parent = new ParentSelector(context, { onRequest() {}, isSuspect: () => false, reach, request }, origins)
  parent.relays = () => [{ id: 'relay', addresses: [] }]
  const ask = async () => (await parent.ask({ type: 'Fetch', via: [] })).from
  t.is(await ask(), 'relay')
  await turn()

  let release
  world.relayReply = new Promise(resolve => {
    release = resolve
  })
  const late = ask()
  await turn()
  Object.assign(world, { isOriginUp: true, nowMs: 5000, relayReply: Promise.resolve() })
  t.is(await ask(), 'relay')
  await turn()
  t.is(await ask(), 'origin')
  release()
  t.is(await late, 'relay')
  t.is(parent.current.id, 'origin')
})
