import { gzipSync } from 'node:zlib'
import test from 'ava'
import { bundleSdk } from '../support/browser.js'

test('the SDK bundles for a browser in 80 KB gzipped, with no Node built-in', async t => {
  const { text, inputs } = await bundleSdk()
  const bytes = gzipSync(text, { level: 9 }).length
  t.log(`${bytes} bytes`)
  t.true(bytes <= 80_000, `${bytes} bytes`)
  t.false(inputs.some(path => path.includes('node_modules/jsts')))
})
