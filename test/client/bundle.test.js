import { gzipSync } from 'node:zlib'
import test from 'ava'
import { orient2d as reference } from 'robust-predicates'
import { orient2d } from '../../dist/client/slim/orient.js'
import { seededRandom } from '../../dist/model/environment.js'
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
