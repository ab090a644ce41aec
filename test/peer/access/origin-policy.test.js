import test from 'ava'
import { OriginPolicy } from '../../../dist/peer/access/origin-policy.js'

const MAPS = 'https://maps.example'
const OTHER = 'https://other.example'

test('CORS headers go only to the listed origins', t => {
  for (const [cors, origin, allowed, variesByOrigin] of [
    [undefined, MAPS, undefined, false],
    [[MAPS], MAPS, MAPS, true],
    [[MAPS], OTHER, undefined, true],
    [[MAPS], undefined, undefined, true],
    [[MAPS, '*'], OTHER, '*', false],
    [['*'], undefined, '*', false]
  ]) {
    const policy = new OriginPolicy({ cors })
    t.is(policy.corsHeaders({ origin })[1], allowed)
    t.is(policy.preflightHeaders({ origin }).length > 0, allowed !== undefined)
    t.is(policy.variesByOrigin, variesByOrigin)
  }
})

test("a WebSocket may come from a listed origin, the peer's own pages, or outside a browser", t => {
  const policy = new OriginPolicy({ cors: [MAPS], publicUrl: 'https://public.example/disco' })
  const allows = (origin, headers) => policy.allowsWebSocket({ host: 'peer.example:8080', origin, ...headers })
  for (const origin of [undefined, MAPS, 'http://peer.example:8080', 'https://public.example']) t.true(allows(origin))
  for (const origin of [OTHER, 'null', 'http://peer.example:8081', 'http://public.example']) t.false(allows(origin))
  t.true(allows('https://proxy.example', { 'x-forwarded-proto': 'https', 'x-forwarded-host': 'proxy.example' }))
  t.true(new OriginPolicy({ cors: ['*'] }).allowsWebSocket({ origin: OTHER }))
})
