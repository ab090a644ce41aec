import { gzipSync } from 'node:zlib'
import test from 'ava'
import { orient2d as reference } from 'robust-predicates'
import { Candidates as SlimCandidates } from '../../dist/client/slim/eviction.js'
import { orient2d } from '../../dist/client/slim/orient.js'
import { Outbox as SlimOutbox } from '../../dist/client/slim/outbox.js'
import { seededRandom } from '../../dist/model/environment.js'
import { Candidates } from '../../dist/nodecache/eviction.js'
import { MAX_CHUNK_BYTES } from '../../dist/wire/frames.js'
import { Outbox } from '../../dist/wire/outbox.js'
import { bundleSdk } from '../support/browser.js'

test('the SDK bundles for a browser in 50 KB gzipped, with no Node built-in and no other package', async t => {
  const { text, inputs } = await bundleSdk()
  const bytes = gzipSync(text, { level: 9 }).length
  t.log(`${bytes} bytes`)
  t.true(bytes <= 50_000, `${bytes} bytes`)
  t.deepEqual(inputs.filter(path => path.includes('node_modules')), [])
})

test('the bundle\'s orientation test agrees with robust-predicates on points that lie on a line, or all but', t => {
  const random = seededRandom(5)
  const signs = new Set()
  for (let i = 0; i < 5000; i++) {
    const [ax, ay, bx, by] = [0, 0, 0, 0].map(() => i % 2 === 0 ? 360 * random() - 180 : Math.floor(9 * random()) / 10)
    const share = [0, 0.5, random()][i % 3]
    const points = [ax, ay, bx, by, ax + share * (bx - ax), ay + share * (by - ay)]
    const sign = Math.sign(reference(...points)) + 0
    if (Math.sign(orient2d(...points)) + 0 !== sign) t.fail(String(points))
    signs.add(sign)
  }
  t.is(signs.size, 3)
})

test('the bundle\'s outbox writes the frames that a peer\'s writes', t => {
  const [slim, full] = [SlimOutbox, Outbox].map(Kind => {
    const frames = []
    const outbox = new Kind({ write: frame => frames.push(Buffer.from(frame)) > 0 })
    for (const length of [0, 1, MAX_CHUNK_BYTES, MAX_CHUNK_BYTES + 1, 2 * MAX_CHUNK_BYTES]) {
      outbox.send({ kind: 'request', id: length, payload: Uint8Array.from({ length }, (_, i) => i % 251) })
    }
    return frames
  })
  t.is(slim.length, 7)
  t.true(Buffer.concat(slim).equals(Buffer.concat(full)))
})

test('the bundle evicts cells in the order that a peer does', t => {
  const random = seededRandom(2)
  const lists = [Candidates, SlimCandidates].map(List => new List({ worth: ({ usedAt, isPinned }) => usedAt + (isPinned ? 1e6 : 0) }))
  const cells = Array.from({ length: 300 }, (_, usedAt) => ({ usedAt, isPinned: usedAt % 7 === 0 }))
  for (const list of lists) for (const cell of cells) list.add(cell)
  for (let usedAt = cells.length; lists[0].cells.size > 0; usedAt++) {
    cells[Math.floor(random() * cells.length)].usedAt = usedAt
    const least = lists[0].least()
    t.is(lists[1].least(), least)
    for (const list of lists) list.delete(least)
  }
})
