import { ask, idsOf, pagesOf, pointFeature } from '../../../support/http.js'
import { eventually, runDisco, startPeerProcess, temporaryFolder } from '../../../support/processes.js'

export const ITEMS = '/collections/town/items'
const TOWN = `${ITEMS}?bbox=6,50,6.05,50.002&limit=10000`
const env = { DISCO_WRITE_TOKEN: 'pen' }

export function write(peer, method, path, body, headers) {
  return ask(peer.url, path, {
    method,
    body: JSON.stringify(body),
    headers: { authorization: 'Bearer pen', 'content-type': 'application/json', ...headers }
  })
}

const inWorkers = (workers, work) => Promise.all(Array.from({ length: workers }, (_, worker) => work(worker)))

/**
 * Declares the tests of what writes promise, between an origin and two edges that are real processes. `sourceOf()`
 * gives a source whose tracked collection `town` holds `latticeFeatures(100)`. They run in order, and the last leaves
 * the origin dead.
 */
export function writePromises(test, sourceOf) {
  const dataDir = temporaryFolder()
  const startOrigin = async () => startPeerProcess(['--source', await sourceOf(), '--data-dir', dataDir], { env })
  const levelsOf = async id => (await ask(origin.url, `${ITEMS}/${id}`)).json.properties.levels
  let origin, edges
  const anyPeer = i => [origin, ...edges][i % 3]

  test('the start-up message says what is tracked, at an edge too', async t => {
    origin = await startOrigin()
    edges = [
      await startPeerProcess(['--join', origin.address], { env }),
      await startPeerProcess(['--join', origin.address, '--updates', 'lazy'], {
        env: { ...env, DISCO_MAX_STALENESS: '250ms' }
      })
    ]
    t.regex(origin.stdout, /^Tracked, at most 1 s stale: town\n[^]*Writes: on/m)
    t.regex(edges[1].stdout, /^Tracked, at most 0.25 s stale: town$/m)
  })

  test('a write is read at another peer, by its position or by a bound', async t => {
    for (let round = 0; round < 60; round++) {
      const [name, longitude] = [`Round ${round}`, round % 2 === 0 ? 6.001 : 6.049]
      const {
        headers: { 'disco-position': position }
      } = await write(anyPeer(round), 'PATCH', `${ITEMS}/1`, pointFeature(1, [longitude, 50], { name }))
      const headers = [
        { 'disco-position': position },
        { 'disco-position': position, 'cache-control': 'max-age=3600' },
        { 'cache-control': 'no-cache' },
        { 'cache-control': 'max-age=0.0' },
        { 'disco-position': Number.MAX_SAFE_INTEGER }
      ][round % 5]
      const answer = await ask(
        anyPeer(round + 1).url,
        round % 4 === 0 ? `${ITEMS}?near=${longitude},50&nearest=3` : TOWN,
        { headers }
      )
      t.deepEqual(
        answer.json.features.filter(({ id }) => id === 1).map(({ properties }) => properties.name),
        [name],
        JSON.stringify(headers)
      )
      t.is(answer.headers.age, String(Math.floor(answer.headers['disco-age-ms'] / 1000)))
    }
  })

  test('of 100 racing If-Match writes one wins', async t => {
    const { etag } = (await ask(edges[0].url, `${ITEMS}/2`)).headers
    const replies = await inWorkers(100, i =>
      write(anyPeer(i), 'PATCH', `${ITEMS}/2`, { properties: { name: `Racer ${i}` } }, { 'if-match': etag })
    )
    t.deepEqual(replies.map(({ status }) => status).sort(), [200, ...Array(99).fill(412)])
    t.is(
      (await ask(origin.url, `${ITEMS}/2`)).json.properties.name,
      `Racer ${replies.findIndex(({ status }) => status === 200)}`
    )
  })

  test('a batch that fails at the back end changes nothing and says why', async t => {
    const writes = [
      { op: 'delete', collection: 'town', id: 3 },
      { op: 'update', collection: 'town', id: 4, properties: { levels: 'two' } }
    ]
    const { status, json } = await write(edges[0], 'POST', '/batch', { writes })
    t.is(status, 400)
    t.regex(json.detail, /"levels" must be .*, not "two"/)
    t.is(await levelsOf(3), 2)
  })

  test('kill -9 of the origin loses no acknowledged write, and 5,000 retried increments add up to 5,000', async t => {
    const first = await levelsOf(5)
    const increment = { op: 'update', collection: 'town', id: 5, add: { levels: 1 } }
    // 400 go one to a request, and the others 46 to a batch.
    const requests = Array.from({ length: 500 }, (_, i) =>
      i % 5 === 0
        ? ['POST', '/batch', { writes: Array(46).fill(increment) }, { 'idempotency-key': `key ${i}` }]
        : ['PATCH', `${ITEMS}/5`, { add: { levels: 1 } }, { 'idempotency-key': `key ${i}` }]
    )
    const created = []
    let [next, failures, restarted] = [0, 0]
    const sendUntilAcknowledged = (i, request) =>
      eventually('an acknowledgement', async () => {
        const { status, body } = await write(anyPeer(i++), ...request).catch(error => ({
          status: 503,
          body: error.message
        }))
        if (status !== 200 && status !== 503) throw new Error(body)
        if (status === 503) failures++
        return status === 200
      })
    await Promise.all([
      inWorkers(8, async () => {
        for (let i; (i = next++) < requests.length;) {
          if (i === 200)
            restarted = origin
              .stop('SIGKILL')
              .then(startOrigin)
              .then(again => {
                origin = again
              })
          await sendUntilAcknowledged(i, requests[i])
          if (i % 7 === 0) await sendUntilAcknowledged(i + 1, requests[i])
        }
      }),
      // These have no key, and are never sent again.
      inWorkers(4, async worker => {
        for (let id = 1000 + worker; restarted === undefined; id += 4) {
          const reply = await write(anyPeer(id), 'POST', ITEMS, pointFeature(id, [6.01, 50.001])).catch(() => undefined)
          if (reply?.status === 201) created.push(id)
        }
      })
    ])
    await restarted
    t.true(failures > 0 && created.length > 0)
    t.is(await levelsOf(5), first + 5000)
    const stored = new Set((await pagesOf(origin.url, `${ITEMS}?limit=10000`)).flatMap(idsOf))
    t.deepEqual(
      created.filter(id => !stored.has(id)),
      []
    )
    for (const edge of edges) {
      const { json } = await eventually('a fresh answer', async () => {
        const answer = await ask(edge.url, TOWN, { headers: { 'cache-control': 'no-cache' } })
        return answer.status === 200 && answer
      })
      t.deepEqual(
        [idsOf(json).sort(), json.features.find(({ id }) => id === 5).properties.levels],
        [[...stored].sort(), first + 5000]
      )
    }
  })

  test('a peer that is cut off says that its answer is stale, or gives a 503 under a bound', async t => {
    const [edge, other] = edges
    await other.stop()
    await origin.stop()
    origin = await startOrigin()
    // Started without --join, the origin takes no zone, so the edge holds every cell itself.
    const fresh = await eventually('a hit', async () => {
      const answer = await ask(edge.url, TOWN)
      return answer.headers['cache-status'] === 'DiSCO; hit' && answer
    })
    await origin.stop('SIGKILL')
    const stale = await eventually('a stale answer', async () => {
      const answer = await ask(edge.url, TOWN, { headers: { 'if-none-match': fresh.headers.etag } })
      return answer.status === 200 && answer
    })
    t.like(stale, {
      headers: { 'cache-status': 'DiSCO; hit; detail=stale' },
      json: { stale: true, numberMatched: fresh.json.numberMatched }
    })
    t.true(stale.headers.age >= 1)
    for (const headers of [
      { 'cache-control': 'max-age=0.5' },
      { 'cache-control': 'no-cache' },
      { 'disco-position': Number.MAX_SAFE_INTEGER }
    ]) {
      const answer = await ask(edge.url, TOWN, { headers })
      t.is(answer.status, 503, JSON.stringify([headers, answer.headers]))
    }
    t.like(await ask(edge.url, TOWN, { headers: { 'cache-control': 'max-age=3600' } }), {
      status: 200,
      json: { stale: undefined }
    })
    t.like(await write(edge, 'PATCH', `${ITEMS}/1`, {}), { status: 503 })
    const query = more =>
      runDisco(['query', '--url', edge.url, '--bbox', '6,50,6.05,50.002', '--format', 'count', ...more])
    t.regex((await query([])).stderr, /the answer is stale/)
    t.like(await query(['--max-age', '1']), { code: 1, stdout: '' })
  })
}
