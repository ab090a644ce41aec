// Load shedding on a model of the event loop, whose time passes only as work is done.
import { setImmediate as settle } from 'node:timers/promises'
import test from 'ava'
import { Counters, HTTP_LIMITS } from '../../../../dist/peer/http/server/limits.js'
import { LoadShedder } from '../../../../dist/peer/http/server/load-shedder.js'
import { LimitCounter } from '../../../../dist/runtime/limit-counter.js'

const SHED_MS = 0.02

/** A request is the time at which it was sent. As in Node, a turn accepts one connection at most. */
function peerOf(answerMs) {
  const counters = new Counters(new LimitCounter())
  const peer = { nowMs: 0, waitsMs: [], shed: 0, longestTurnMs: 0, counters }
  const immediates = []
  const shedder = new LoadShedder(
    {
      start(sentMs) {
        peer.waitsMs.push(peer.nowMs - sentMs)
        peer.nowMs += answerMs
      },
      shed() {
        peer.shed++
        peer.nowMs += SHED_MS
      }
    },
    counters,
    { now: () => peer.nowMs, nextTurn: action => immediates.push(action) }
  )
  peer.turn = async (requests, accepts = false) => {
    const startedMs = peer.nowMs
    if (accepts) shedder.noteConnection()
    for (const request of requests) shedder.take(request)
    for (const action of immediates.splice(0)) action()
    await settle()
    peer.nowMs += 0.02
    peer.longestTurnMs = Math.max(peer.longestTurnMs, peer.nowMs - startedMs)
  }
  /** Sends at a fixed rate, whatever becomes of the requests. */
  peer.offer = async (gapMs, forMs, { isEachNew = false } = {}) => {
    for (let dueMs = peer.nowMs, endMs = dueMs + forMs; dueMs < endMs;) {
      const requests = []
      if (counters.waitingRequests === 0) peer.nowMs = Math.max(peer.nowMs, dueMs)
      for (; dueMs <= peer.nowMs && !(isEachNew && requests.length > 0); dueMs += gapMs) requests.push(dueMs)
      await peer.turn(requests, isEachNew && requests.length > 0)
    }
  }
  return peer
}

for (const isEachNew of [false, true]) {
  const connections = isEachNew ? 'new connections' : 'kept connections'
  test(`at five times its capacity a peer sheds, stays responsive and recovers, on ${connections}`, async t => {
    const peer = peerOf(1)
    await peer.offer(0.2, 3000, { isEachNew })
    peer.waitsMs = []
    await peer.offer(0.2, 2000, { isEachNew })
    t.true(peer.waitsMs.length > 1500, 'most of the capacity is still put to use')
    t.true(Math.max(...peer.waitsMs) < 400, 'what is answered is answered soon')
    t.true(peer.longestTurnMs < 300, 'heartbeats get their turn')
    t.true(peer.shed > 15_000)
    await peer.offer(2, 1000)
    const { shed } = peer
    await peer.offer(2, 2000)
    await peer.turn(Array(2000).fill(peer.nowMs))
    while (peer.counters.waitingRequests > 0) await peer.turn([])
    t.is(peer.shed, shed)
  })
}

test('clients that each wait for their answer are never shed, however slow the machine', async t => {
  for (const [clients, answerMs] of [
    [16, 0.1],
    [16, 2000],
    [256, 50]
  ]) {
    const peer = peerOf(answerMs)
    while (peer.waitsMs.length < 1000) await peer.turn(Array(clients - peer.counters.waitingRequests).fill(peer.nowMs))
    t.is(peer.shed, 0)
  }
})

test('a burst is worked off, up to the limit of the queue', async t => {
  const peer = peerOf(5)
  await peer.turn(Array(HTTP_LIMITS.waitingRequests + 10).fill(0))
  while (peer.counters.waitingRequests > 0) await peer.turn([])
  t.deepEqual(peer.counters.limits.counts, { 'http.waitingRequests': 10 })
  t.is(peer.waitsMs.length, HTTP_LIMITS.waitingRequests)
})
