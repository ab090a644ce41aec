import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { connect } from 'node:net'
import test from 'ava'
import { hasChromium, launchChromium } from '../../support/browser.js'
import { ask } from '../../support/http.js'
import { testNeeding } from '../../support/needs.js'
import { eventually } from '../../support/processes.js'
import { WRITE_TOKEN, startSmallDemo } from './small-demo.js'

/* global document, window */
const browserTest = testNeeding({ Chromium: hasChromium })
const HOSTILE = '<img src=x onerror="window.hacked=1"><script>window.hacked=1</script>'

let browser
test.before(async () => {
  if (hasChromium) browser = await launchChromium()
})
test.after.always(() => browser?.close())

/** `urls` collects everything the page asks for. A script error or a breach of the policy fails the test. */
async function openPage(t, url, options = { viewport: { width: 1000, height: 640 } }) {
  const context = await browser.newContext(options)
  t.teardown(() => context.close())
  const page = await context.newPage()
  page.setDefaultTimeout(90_000)
  const urls = []
  page
    .on('request', each => urls.push(each.url()))
    .on('websocket', socket => urls.push(socket.url().replace(/^ws/, 'http')))
  page.on('pageerror', error => t.fail(error.stack))
  page.on('console', message => {
    if (/Content.Security.Policy/i.test(message.text())) t.fail(message.text())
  })
  await page.goto(url)
  return { page, urls }
}

async function draw(page, tool, from, to) {
  await page.click(`[data-tool=${tool}]`)
  await page.mouse.move(...from)
  await page.mouse.down()
  await page.mouse.move(...to)
  await page.mouse.up()
}

function hasPaint(page, pane) {
  return page.waitForFunction(
    name =>
      [...document.querySelectorAll(`.leaflet-${name}-pane canvas`)].some(canvas =>
        canvas
          .getContext('2d')
          .getImageData(0, 0, canvas.width, canvas.height)
          .data.some(byte => byte > 0)
      ),
    pane,
    { polling: 200 }
  )
}

async function write(peer, writes) {
  const headers = { authorization: `Bearer ${WRITE_TOKEN}`, 'content-type': 'application/json' }
  const { status, body } = await ask(peer.url, '/batch', { method: 'POST', headers, body: JSON.stringify({ writes }) })
  if (status !== 200) throw new Error(body)
}

async function listen(t, server) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}

/** Serves the peer below /maps, and nothing else. */
function proxyTo(peerUrl) {
  return createServer((incoming, response) => {
    if (!incoming.url.startsWith('/maps/')) return response.writeHead(404).end()
    incoming.pipe(
      request(peerUrl + incoming.url.slice('/maps'.length), { method: incoming.method, headers: incoming.headers })
        .on('response', answer => answer.pipe(response.writeHead(answer.statusCode, answer.headers)))
        .on('error', () => response.writeHead(502).end('Bad gateway'))
    )
  }).on('upgrade', ({ url, headers }, socket) => {
    if (!url.startsWith('/maps/')) return socket.destroy()
    const toPeer = connect(Number(new URL(peerUrl).port), '127.0.0.1')
    toPeer.write(
      `GET ${url.slice('/maps'.length)} HTTP/1.1\r\n${Object.entries(headers)
        .map(pair => `${pair.join(': ')}\r\n`)
        .join('')}\r\n`
    )
    for (const [from, to] of [
      [socket, toPeer],
      [toPeer, socket]
    ])
      from
        .on('error', () => {})
        .on('close', () => to.destroy())
        .pipe(to)
  })
}

browserTest(
  'the page draws the data from its own origin alone, and a drawn query shows its remainder, then its probe',
  async t => {
    // With levels, the map's own query would cache so small a town whole.
    const collections = { town: { gridLevel: 9 } }
    const { origin, edges } = await startSmallDemo(t, { edgeCount: 1, cachePolicy: 'lru', collections })
    const { page, urls } = await openPage(t, `${edges.running[0].url}/console`)
    await page.getByText('2 peers', { exact: true }).waitFor()
    await Promise.all([hasPaint(page, 'backdrop'), hasPaint(page, 'cluster')])
    t.is(await page.locator('#add-peer:visible, .kill:visible').count(), 0)

    // The box reaches beyond the town on every side, so the HTTP API's count of the type is the right one.
    await page.click('.leaflet-control-zoom-out')
    await page.locator('#map:not(.zooming)').waitFor()
    await page.click('#query-tab')
    await page.fill('#query-types', 'amenity')
    await draw(page, 'box', [110, 150], [510, 545])
    const { numberMatched } = (await ask(origin.url, '/collections/town/items?type=amenity')).json
    t.is(await page.textContent('#query-result h3'), `${numberMatched} features`)
    const cells = await page.locator('path.remainder').count()
    t.true(cells > 0)
    t.is(await page.locator('path.probe').count(), 0)
    t.deepEqual(
      [...new Set(await page.locator('#query-result td.name').allTextContents())].sort(),
      [origin, ...edges.running].map(peer => peer.status().peerId.slice(-5)).sort()
    )
    await hasPaint(page, 'results')
    await page.click('#query-run')
    await page.getByText(`Probe: ${cells} cells`).waitFor()
    t.is(await page.locator('path.remainder').count(), 0)

    await page.fill('#query-filter', "name = 'nobody'")
    await page.click('#query-run')
    await page.getByText('Nothing here matches.').waitFor()
    await page.fill('#query-filter', 'name = = 3')
    await page.click('#query-run')
    t.is(
      await page.textContent('#query-result .error'),
      (await ask(origin.url, `/collections/town/items?filter=${encodeURIComponent('name = = 3')}`)).json.detail
    )
    t.deepEqual(
      urls.filter(url => !url.startsWith('data:') && new URL(url).origin !== edges.running[0].url),
      []
    )
  }
)

browserTest('vehicles cross a fence, and their text stays text', async t => {
  const { origin, fleet } = await startSmallDemo(t, { collections: { town: { title: HOSTILE } } })
  const { page } = await openPage(t, `${origin.url}/console/`)
  await page
    .locator('.vehicle')
    .nth(fleet.features.length - 1)
    .waitFor({ state: 'attached' })
  await draw(page, 'fence', [308, 345], [450, 345])
  await page.getByText('Nothing has crossed it yet.').waitFor()

  const [west, south, east, north] = (await ask(origin.url, '/collections/town')).json.extent.spatial.bbox[0]
  const geometry = { type: 'Point', coordinates: [(west + east) / 2, (south + north) / 2] }
  await write(origin, [
    {
      op: 'create',
      collection: 'town',
      id: 9000,
      geometry,
      properties: { type: `vehicle/${HOSTILE}`, name: HOSTILE, [HOSTILE]: [HOSTILE] }
    }
  ])
  t.is(await page.textContent('#crossings li:has(.enter) .title'), HOSTILE)
  await page.click('#crossings button')
  t.is(await page.textContent('.leaflet-popup h3'), HOSTILE)
  await page.click('#query-tab')
  await page.fill('#query-types', 'vehicle')
  await page.click('#query-run')
  await page.locator('#query-result .rows').getByText(`vehicle/${HOSTILE}`).waitFor()
  t.is(await page.textContent('#collection option'), HOSTILE)
  t.deepEqual(await page.evaluate(() => [window.hacked, document.querySelectorAll('img[src=x], body script').length]), [
    undefined,
    0
  ])

  await page.click('#fence-tab')
  const stopDriving = new AbortController()
  const driving = fleet.drive(origin.url, 'town', WRITE_TOKEN, stopDriving.signal)
  t.teardown(() => {
    stopDriving.abort()
    return driving
  })
  for (const kind of ['enter', 'leave'])
    await page
      .locator(`#crossings li:has(.${kind})`)
      .getByText(/^(Bus|Taxi|Van) \d+$/)
      .first()
      .waitFor()
  await page.locator('#figures > div', { hasText: 'Pushes on time' }).getByText(/%$/).waitFor()
  t.is(fleet.failed, 0)
})

browserTest("a peer that is added gets a zone, and a killed one's zone is taken over", async t => {
  const { origin, edges } = await startSmallDemo(t)
  const { page } = await openPage(t, `${origin.url}/console`)
  await page.click('#add-peer')
  await page.locator('.zone-label').nth(1).waitFor({ state: 'attached' })
  await eventually('the new edge', () => edges.running.length === 1)
  const name = edges.running[0].status().peerId.slice(-5)
  await page.getByRole('button', { name: `Kill ${name}` }).click()
  await page.getByText('1 peer', { exact: true }).waitFor()
  await eventually('the takeover', () => origin.status().overlay.takeovers === 1)
  t.deepEqual(origin.status().zones, [[-180, -90, 180, 90]])
  t.false((await page.textContent('main')).includes(name))
})

browserTest(
  'an unknown collection is named, peers keep their colours over a reload, and there is a legend',
  async t => {
    const { edges } = await startSmallDemo(t, { edgeCount: 2 })
    const { page } = await openPage(t, `${edges.running[0].url}/console?collection=${encodeURIComponent('<b>twon')}`)
    await page.getByText('This peer has no collection "<b>twon". The map shows "town".').waitFor()
    const colors = async () => {
      await page.getByText('3 peers', { exact: true }).waitFor()
      return Object.fromEntries(
        await page.$$eval('#peers li', items =>
          items.map(item => [item.querySelector('.name').textContent, item.style.getPropertyValue('--color')])
        )
      )
    }
    const before = await colors()
    t.is(new Set(Object.values(before)).size, 3)
    // After the reload, the page gets the peers in another order.
    await page.route('**/console/cluster?*', async route => {
      const view = await (await route.fetch()).json()
      await route.fulfill({ json: { ...view, members: view.members.reverse() } })
    })
    await page.reload()
    t.deepEqual(await colors(), before)
    await page.unrouteAll({ behavior: 'ignoreErrors' })
    await page.getByText('Legend').click()
    t.true(await page.getByText("Probe: a query's cell that was cached").isVisible())
  }
)

browserTest(
  "on a phone behind a proxy's sub-path it asks for the token, shows a base map, and says when the peer is gone",
  async t => {
    const tiles = []
    const tileUrl = await listen(
      t,
      createServer(({ url }, response) => {
        tiles.push(url)
        response
          .writeHead(200, { 'content-type': 'image/svg+xml' })
          .end('<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>')
      })
    )
    const { origin } = await startSmallDemo(t, {
      isOrdinary: true,
      readToken: 'read',
      baseMap: `${tileUrl}/{z}/{x}/{y}`,
      baseMapCredit: HOSTILE
    })
    const root = `${await listen(t, proxyTo(origin.url))}/maps/`
    const { page, urls } = await openPage(t, `${root}console`, {
      viewport: { width: 360, height: 700 },
      hasTouch: true,
      isMobile: true
    })
    await page.fill('#token', 'wrong')
    await page.press('#token', 'Enter')
    await page.getByText('That token is wrong.').waitFor()
    await page.fill('#token', 'read')
    await page.press('#token', 'Enter')
    await page.getByText('Live', { exact: true }).waitFor()
    await page.reload()
    await page.locator('.base-map .leaflet-tile-loaded').first().waitFor({ state: 'attached' })
    t.regex(tiles[0], /^\/\d+\/\d+\/\d+$/)
    t.is(await page.textContent('#credit'), HOSTILE)
    await page.tap('[data-tool=circle]')
    await page.touchscreen.tap(180, 220)
    t.regex(await page.textContent('#query-result h3'), /^\d+ features$/)
    t.is(await page.evaluate(() => document.documentElement.scrollWidth), 360)
    t.deepEqual(
      urls.filter(url => ![root, tileUrl, 'data:'].some(start => url.startsWith(start))),
      []
    )

    await origin.kill()
    await page.getByText(/HTTP 502.*last ones heard/).waitFor()
    t.is(await page.textContent('#connection'), 'Offline')
  }
)
