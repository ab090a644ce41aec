// How long some typical messages take to encode, and how large they are.
// Usage: node bench/codec.js [--rounds 5] [--baseline path/to/another/build/encode.js]
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { parseArgs } from 'node:util'
import { deflateRawSync } from 'node:zlib'
import { townDataset } from '../dist/sim/workload/data/dataset.js'
import { encodeMessage } from '../dist/wire/codec/encode.js'
import { recordsToWire } from '../dist/wire/messages/records.js'

const ROUND_MS = 100

const { values } = parseArgs({ options: { rounds: { type: 'string', default: '5' }, baseline: { type: 'string' } } })
if (!(Number(values.rounds) >= 1)) throw new Error('--rounds must be at least 1')

const encoders = { current: encodeMessage }
if (values.baseline !== undefined) {
  const baseline = await import(pathToFileURL(resolve(values.baseline)))
  // The first release's encoder takes a size hint, which its channel worked out like this.
  const hintOf = ({ json, ids, ends }) => json.length + 2 * ids.length + 48 * ends.length + 4096
  encoders.baseline = message => baseline.encodeMessage(message, message.records ? hintOf(message.records) : 0)
}

const { records } = townDataset(16)
const listOf = (length, item) => Array.from({ length }, (_, i) => item(i))
const featureAt = i => records[i % records.length]
const peerId = i => `12D3KooW${String(i).repeat(44)}`
const peerRecord = i => ({
  contact: { id: peerId(i), addresses: [`/ip4/127.0.0.1/tcp/400${i}/p2p/${peerId(i)}`] },
  version: 1.7e12,
  zones: [{ cuts: listOf(4, depth => [depth % 4, 6 + depth / 64, 1.7e12]).flat(), sinceMs: 1.7e12 }],
  indicator: 12.5,
  load: 40.25
})
const heartbeat = { type: 'Heartbeat', version: 1.7e12, indicator: 12.5, load: 40.25, neighbors: [], origins: [] }
const fillReply = count => ({
  type: 'FillReply',
  records: recordsToWire(listOf(count, featureAt)),
  stamp: { position: 5000, settledAt: 5000, ageMs: 12 }
})

const MESSAGES = {
  heartbeat,
  'heartbeat, 6 neighbours': { ...heartbeat, card: peerRecord(0), neighbors: listOf(6, peerRecord) },
  'part-query, 9 cells': {
    type: 'Part',
    query: { collection: 'town', filter: 'x'.repeat(120), limit: 1000, count: true },
    cells: { collection: 'town', gridLevel: 16, groups: [{ types: ['amenity'], cells: listOf(9, i => 2 ** 31 + i) }] },
    via: [peerId(0)],
    need: { maxAgeMs: 1000, untrackedMaxAgeMs: 60_000 }
  },
  '50 watch events': {
    type: 'WatchEvents',
    serial: 7,
    events: listOf(50, i => ({
      watch: 1,
      kind: 1,
      cursor: `cursor-${5000 + i}`,
      id: String(i),
      feature: featureAt(i).json,
      patches: []
    }))
  },
  '20 features': fillReply(20),
  '1,000 features': fillReply(1000),
  '20,000 features': fillReply(20_000)
}

function microsecondsEach(encode, message) {
  const startedMs = performance.now()
  let count = 0
  do {
    for (let i = 0; i < 10; i++, count++) encode(message)
  } while (performance.now() - startedMs < ROUND_MS)
  return (1000 * (performance.now() - startedMs)) / count
}

const median = numbers => numbers.toSorted((a, b) => a - b)[numbers.length >> 1]

const rows = Object.entries(MESSAGES).flatMap(([name, message]) =>
  Object.entries(encoders).map(([encoder, encode]) => ({ name, message, encoder, encode, times: [] }))
)
// Every round runs every row, so that a busy moment slows them all alike. The first round only warms up.
for (let round = 0; round <= Number(values.rounds); round++) {
  for (const { encode, message, times } of rows) times.push(microsecondsEach(encode, message))
}
console.log(`Medians of ${values.rounds} rounds`)
console.table(
  rows.map(({ name, message, encoder, encode, times }) => ({
    message: name,
    encoder,
    µs: Number(median(times.slice(1)).toPrecision(3)),
    bytes: encode(message).length,
    deflated: deflateRawSync(encode(message)).length
  }))
)
