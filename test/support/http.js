import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { buffer, text } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'
import { temporaryFolder } from './processes.js'

/** One exchange, with the path and headers sent exactly as given. `json` is the parsed body, if it is JSON. */
export async function ask(root, path, { method = 'GET', headers = {}, body: sent } = {}) {
  const [response] = await once(request(root, { path, method, headers }).end(sent), 'response')
  const bytes = await buffer(response)
  const body = (
    bytes.length > 0 && response.headers['content-encoding'] === 'gzip' ? gunzipSync(bytes) : bytes
  ).toString()
  const json = body !== '' && /json/.test(response.headers['content-type']) ? JSON.parse(body) : undefined
  return { status: response.statusCode, headers: response.headers, bytes, body, json }
}

/** A socket on which `bytes` have been sent, for what no HTTP client would send or do. */
export function sendRaw(root, bytes) {
  const socket = connect(Number(new URL(root).port), '127.0.0.1')
  socket.write(bytes)
  return socket
}

export function askRaw(root, bytes) {
  return text(sendRaw(root, bytes))
}

export function linkOf({ links }, rel) {
  return links.find(link => link.rel === rel)?.href
}

export function idsOf({ features }) {
  return features.map(({ id }) => id)
}

/** The pages from `path` on, by their next links. */
export async function pagesOf(root, path) {
  const pages = []
  for (let next = root + path; next !== undefined; next = linkOf(pages.at(-1), 'next')) {
    const { status, json, body } = await ask(root, next.slice(root.length))
    if (status !== 200) throw new Error(`${next}: ${body}`)
    pages.push(json)
  }
  return pages
}

/** A loopback port that accepts connections and says nothing, until the test ends. */
export async function silentPort(t, port = 0) {
  const sockets = []
  const server = createServer(socket => sockets.push(socket.on('error', () => {})))
  await once(server.listen(port, '127.0.0.1'), 'listening')
  const close = () =>
    new Promise(resolve => {
      server.close(resolve)
      for (const socket of sockets) socket.destroy()
    })
  t.teardown(close)
  return { port: server.address().port, sockets, close }
}

export function pointFeature(id, coordinates, properties = {}) {
  return { type: 'Feature', id, geometry: { type: 'Point', coordinates }, properties }
}

/** Writes the features as NAME.geojson in a temporary folder, and returns the path. */
export function geojsonFile(name, features) {
  const path = join(temporaryFolder(), `${name}.geojson`)
  writeFileSync(path, JSON.stringify({ type: 'FeatureCollection', features }))
  return path
}

/** `count` typed places on a lattice 0.001 degrees apart, 50 to a row, with the ids 1 to `count`. */
export function latticeFeatures(count) {
  return Array.from({ length: count }, (_, i) =>
    pointFeature(i + 1, [(6000 + (i % 50)) / 1000, (50000 + Math.floor(i / 50)) / 1000], {
      type: ['amenity/cafe', 'amenity/bench', 'shop/bakery'][i % 3],
      name: `Place ${i + 1}`,
      levels: i % 5
    })
  )
}
