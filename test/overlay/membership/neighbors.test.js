import { setImmediate as turn } from 'node:timers/promises'
import test from 'ava'
import { Neighbors } from '../../../dist/overlay/membership/neighbors.js'
import { Links } from '../../../dist/overlay/transport/links.js'
import { LimitCounter } from '../../../dist/runtime/limit-counter.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { encodeMessage } from '../../../dist/wire/codec/encode.js'
import { MAX_CHUNK_BYTES, frameOf } from '../../../dist/wire/rpc/frames.js'

const recordOf = id => ({ contact: { id, addresses: [] }, version: 1, zones: [], indicator: 0, load: 0 })

/** A neighbour that has said hello, and sends only what the test has it send. */
async function withNeighbor() {
  const clock = {
    now: () => 0,
    after: (delayMs, action) => {
      if (delayMs === 0) setImmediate(action)
      return () => {}
    }
  }
  const context = {
    self: { id: 'near' },
    clock,
    log: silentLog,
    limits: new LimitCounter(),
    settings: { heartbeatMs: 1000 }
  }
  let listener
  const stream = {
    listen: given => {
      listener = given
    },
    write: () => true,
    close() {}
  }
  let accept
  const links = new Links(
    context,
    {
      accept: given => {
        accept = given
      }
    },
    { isServing: true, welcome: () => ({ proof: new Uint8Array() }) }
  )
  accept({ remoteId: 'far', stream })
  listener.data(
    frameOf(
      {
        kind: 'request',
        id: 1,
        payload: encodeMessage({ type: 'Hello', version: 1, proof: new Uint8Array(), dataset: '' })
      },
      0
    )
  )
  await turn()
  const neighbors = new Neighbors(
    context,
    links,
    { record: () => recordOf('near'), touches: () => true, settleWith: () => false },
    { revision: 0, toAnnounce: () => [] }
  )
  neighbors.meet(recordOf('far'))
  /** Whether it is still a neighbour after this frame and a beat. */
  return frame => {
    listener.data(frame)
    links.beat()
    neighbors.beat()
    return neighbors.table.has('far')
  }
}

test('a neighbour whose heartbeats are stuck behind its answers is kept, and lost once only pongs come', async t => {
  const beatAfter = await withNeighbor()
  const answer = { kind: 'reply', id: 7, payload: new Uint8Array(100 * MAX_CHUNK_BYTES) }
  for (let chunk = 0; chunk < 20; chunk++) t.true(beatAfter(frameOf(answer, chunk * MAX_CHUNK_BYTES)))
  const pong = frameOf({ kind: 'pong', id: 0, payload: new Uint8Array() }, 0)
  t.deepEqual(
    [1, 2, 3, 4].map(() => beatAfter(pong)),
    [true, true, true, false]
  )
})
