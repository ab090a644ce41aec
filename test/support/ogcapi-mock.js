import { once } from 'node:events'
import { createServer } from 'node:http'
import { stringifyJson } from '../../dist/model/feature/json.js'
import { boxesIntersect, envelopeOf } from '../../dist/model/geometry/box.js'

/**
 * An OGC API on loopback that serves `collections` (features by id) in the order given, and tests `bbox` on envelopes
 * only. Its habits, which a test may change while it runs:
 * - `cap`: the longest page. `maxOffset`: offsets are silently lowered to it.
 * - `next`, `matched`, `offset`: whether it sends a next link, sends numberMatched, and reads `offset`.
 * - `sorts`: whether it reads `sortby` and a comparison in `filter`, both on the id.
 * - `conformsTo`, `queryables`: what it says of itself.
 * - `edit(body, url)` changes a page. `intercept(request, response, url)` returns true if it has dealt with a request.
 */
export async function startOgcApiMock(collections, given = {}) {
  const habits = { cap: 100, maxOffset: Infinity, next: true, matched: true, offset: true, conformsTo: [], ...given }
  const requests = []

  function page(features, url) {
    const { searchParams } = url
    const box = searchParams.get('bbox')?.split(',').map(Number)
    let all = features.filter(({ geometry }) => box === undefined || boxesIntersect(envelopeOf(geometry) ?? [], box))
    if (habits.sorts) {
      const [, sign, bound] = /"id" ([<>]) (-?\d+)/.exec(searchParams.get('filter')) ?? []
      if (sign !== undefined) all = all.filter(({ id }) => (sign === '<' ? id < Number(bound) : id > Number(bound)))
      const direction = { id: 1, '-id': -1 }[searchParams.get('sortby')] ?? 0
      all.sort((a, b) => direction * (a.id - b.id))
    }
    const start = Number(
      searchParams.get('cursor') ?? (habits.offset ? Math.min(searchParams.get('offset'), habits.maxOffset) : 0)
    )
    const end = start + Math.min(habits.cap, Number(searchParams.get('limit') ?? 10))
    const next = new URL(url)
    next.searchParams.set('cursor', end)
    const body = {
      type: 'FeatureCollection',
      features: all.slice(start, end).map(feature => ({ type: 'Feature', ...feature })),
      numberMatched: habits.matched ? all.length : undefined,
      links: habits.next && end < all.length ? [{ rel: 'next', href: next.href }] : []
    }
    habits.edit?.(body, url)
    return body
  }

  function answer(url) {
    const [, first, id, part, featureId] = url.pathname.split('/').map(decodeURIComponent)
    if (first === 'conformance') return { conformsTo: habits.conformsTo }
    if (first !== 'collections') return undefined
    if (id === undefined) return { collections: Object.keys(collections).map(name => ({ id: name })) }
    if (part === 'queryables') return habits.queryables && { properties: habits.queryables }
    return featureId === undefined
      ? page(collections[id], url)
      : collections[id].find(feature => String(feature.id) === featureId)
  }

  const server = createServer((request, response) => {
    const url = new URL(request.url, `http://${request.headers.host}`)
    requests.push({ url, headers: request.headers })
    if (habits.intercept?.(request, response, url)) return
    const body = answer(url)
    response
      .writeHead(body === undefined ? 404 : 200, { 'content-type': 'application/json' })
      .end(stringifyJson(body ?? {}))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    habits,
    requests,
    stop() {
      server.closeAllConnections()
      return new Promise(resolve => server.close(resolve))
    }
  }
}
