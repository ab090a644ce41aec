import { once } from 'node:events'
import { createServer } from 'node:http'
import test from 'ava'
import { seededRandom } from '../../dist/runtime/random.js'
import { bundleSdk, hasChromium, launchChromium } from '../support/browser.js'
import { testNeeding } from '../support/needs.js'
import { eventually, startPeerProcess, stopAllProcesses } from '../support/processes.js'
import { CENTER, TOKEN, clientOf, contentOf, overHttp, point, randomQuery, relayTo, startTown } from './town.js'

/* global disco, sdk, seen, watch, indexedDB */
const browserTest = testNeeding({ Chromium: hasChromium })
const HERE = { near: CENTER, radiusMeters: 300 }
const collection = 'town'

let browser, site, siteUrl, peer
test.before(async () => {
  if (!hasChromium) return
  const { text } = await bundleSdk()
  site = createServer(({ url }, response) => {
    const isScript = url === '/sdk.js'
    response
      .writeHead(200, { 'content-type': isScript ? 'text/javascript' : 'text/html' })
      .end(isScript ? text : '<title>App</title>')
  })
  await once(site.listen(0, '127.0.0.1'), 'listening')
  siteUrl = `http://127.0.0.1:${site.address().port}`
  ;[browser, peer] = await Promise.all([launchChromium(), startTown({ cors: [siteUrl] })])
})
test.after.always(() => Promise.all([browser?.close(), peer?.close(), site?.close(), stopAllProcesses()]))

async function newPage(t) {
  const context = await browser.newContext()
  t.teardown(() => context.close())
  const page = await context.newPage()
  page.on('pageerror', error => t.fail(error.stack))
  return page
}

/** Reloads the page, with a client as `disco`. `seen` records the calls to its handlers. */
async function startApp(page, urls, options, url = siteUrl) {
  await page.goto(url, { timeout: 0 })
  await page.evaluate(
    async ([urls, options]) => {
      Object.assign(globalThis, { sdk: await import('/sdk.js'), seen: [] })
      globalThis.disco = sdk.connect(urls, {
        ...options,
        onQueuedWrite: ({ error }) => seen.push(`write ${error?.kind ?? 'committed'}`)
      })
    },
    [urls, { token: TOKEN, ...options }]
  )
}

const query = (page, query) => page.evaluate(query => disco.query('town', query), query)
const sees = (page, event) => eventually(event, () => page.evaluate(event => seen.includes(event), event))
const becomes = (page, connection) =>
  eventually(connection, async () => (await page.evaluate(() => disco.status.connection)) === connection)
const members = async page => contentOf({ features: await page.evaluate(() => watch.features) })

function watchHere(page, strategy) {
  return page.evaluate(
    query => {
      const note =
        kind =>
        ({ id }) =>
          seen.push(`${kind} ${id}`)
      globalThis.watch = disco.watch('town', query, {
        enter: note('enter'),
        update: note('update'),
        leave: note('leave'),
        ready: () => seen.push('ready')
      })
    },
    { ...HERE, strategy }
  )
}

browserTest("the bundle's answers equal the HTTP API's on random queries", async t => {
  const page = await newPage(t)
  await startApp(page, peer.url)
  const random = seededRandom(2)
  const queries = Array.from({ length: 50 }, () => randomQuery(random))
  const answers = JSON.parse(
    await page.evaluate(
      async queries => JSON.stringify(await Promise.all(queries.map(query => disco.query('town', query)))),
      queries
    )
  )
  for (const [i, answer] of answers.entries())
    t.deepEqual(contentOf(answer), contentOf(await overHttp(peer.url, queries[i])), JSON.stringify(queries[i]))
})

browserTest('an app gets live events, goes offline, is reloaded, and comes back', async t => {
  const [page, relay, editor] = [await newPage(t), await relayTo(t, peer.url), clientOf(t, peer.url)]
  await startApp(page, relay.url)
  await watchHere(page)
  await sees(page, 'ready')
  await editor.write({ op: 'create', collection, id: 'bus', geometry: point(CENTER), properties: { name: 'Bus' } })
  await sees(page, 'enter bus')
  const before = contentOf(await overHttp(peer.url, HERE))
  t.deepEqual(await members(page), before)

  relay.cut()
  await becomes(page, 'offline')
  const receipt = await page.evaluate(
    geometry => disco.write({ op: 'create', collection: 'town', id: 'note', geometry, properties: {} }),
    point(CENTER)
  )
  t.false(receipt.isCommitted)
  await eventually('the stored bus', () =>
    page.evaluate(async url => {
      const storage = sdk.indexedDbStorage(`disco ${url}`)
      const keys = await storage.keys()
      const cells = await Promise.all(keys.filter(key => key.startsWith('cell')).map(storage.get))
      return (
        cells.length === disco.status.cache.cells &&
        cells.some(bytes => new TextDecoder().decode(bytes).includes('"Bus"'))
      )
    }, relay.url)
  )
  await editor.write({ op: 'delete', collection, id: 'bus' })

  await startApp(page, relay.url)
  await watchHere(page)
  await sees(page, 'ready')
  t.deepEqual(await members(page), before)
  t.like(await page.evaluate(() => disco.status), { isPersistent: true, queuedWrites: 1 })
  const wider = await query(page, { ...HERE, radiusMeters: 1500, allowPartial: true })
  t.true(!wider.isComplete && wider.missing.length > 0 && wider.features.length >= before.length)

  relay.restore()
  await page.evaluate(() => globalThis.dispatchEvent(new Event('online')))
  for (const event of ['write committed', 'leave bus', 'enter note']) await sees(page, event)
  t.deepEqual(await members(page), contentOf(await overHttp(peer.url, HERE)))
})

browserTest('a watch goes on at the next peer when its own is killed', async t => {
  const edge = await startPeerProcess(['--join', peer.addresses[0], '--cors', siteUrl])
  const pages = [await newPage(t), await newPage(t)]
  for (const [i, page] of pages.entries()) {
    await startApp(page, [edge.url, peer.url], { timeoutMs: 120_000 })
    await watchHere(page, ['cells', 'ship'][i])
    await sees(page, 'ready')
    t.is(await page.evaluate(() => disco.status.peer), edge.url)
  }
  await edge.stop('SIGKILL')
  await clientOf(t, peer.url).write({ op: 'create', collection, id: 'tram', geometry: point(CENTER), properties: {} })
  for (const page of pages) {
    await sees(page, 'enter tram')
    t.deepEqual(await members(page), contentOf(await overHttp(peer.url, HERE)))
    t.is(await page.evaluate(() => disco.status.peer), peer.url)
  }
})

browserTest(
  'an IndexedDB that cannot be opened leaves it in memory, and a foreign page is told why it is refused',
  async t => {
    const page = await newPage(t)
    await page.goto(siteUrl, { timeout: 0 })
    await page.evaluate(
      name =>
        new Promise(resolve => {
          indexedDB.open(name, 99).onsuccess = ({ target }) => resolve(target.result.close())
        }),
      `disco ${peer.url}`
    )
    await startApp(page, peer.url)
    t.deepEqual(contentOf(await query(page, HERE)), contentOf(await overHttp(peer.url, HERE)))
    t.regex(
      await page.evaluate(() => `${disco.status.isPersistent} ${disco.status.storageError.message}`),
      /^false The storage cannot be opened/
    )

    await startApp(page, peer.url, {}, siteUrl.replace('127.0.0.1', 'localhost'))
    t.regex(
      await page.evaluate(() =>
        disco.query('town').catch(error => `${error instanceof sdk.DiscoError} ${error.kind} ${error.message}`)
      ),
      /^true refused .*--cors/
    )
  }
)
