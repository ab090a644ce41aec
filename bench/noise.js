// Compares the Noise library's default ciphers with overlay/transport/noise-crypto.ts, on libp2p connections over
// loopback TCP. Both ends run in this process, so each figure includes the work of both.
// Usage: node bench/noise.js [--rounds 5]
import '../dist/overlay/transport/node-shims.js'
import { once } from 'node:events'
import { parseArgs } from 'node:util'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { tcp } from '@libp2p/tcp'
import { createLibp2p } from 'libp2p'
import { noiseCrypto } from '../dist/overlay/transport/noise-crypto.js'
import { MAX_CHUNK_BYTES } from '../dist/wire/rpc/frames.js'

const PROTOCOL = '/disco-bench/1'
const ROUND_MS = 250
/** Frames are sent in bursts, each of which arrives whole before the next starts. One fits in yamux's first window. */
const MAX_BURST_BYTES = 192 * 1024
const MAX_BURST_FRAMES = 64

const { values } = parseArgs({ options: { rounds: { type: 'string', default: '5' } } })
if (!(Number(values.rounds) >= 1)) throw new Error('--rounds must be at least 1')

/** Two nodes that use the given ciphers, with a stream open between them. */
async function startPair(crypto) {
  const start = listen =>
    createLibp2p({
      addresses: { listen },
      transports: [tcp()],
      connectionEncrypters: [noise({ crypto })],
      streamMuxers: [yamux({ enableKeepAlive: false })],
      connectionMonitor: { enabled: false },
      connectionManager: { inboundConnectionThreshold: Infinity }
    })
  const [listener, dialer] = await Promise.all([start(['/ip4/127.0.0.1/tcp/0']), start([])])
  const arrivals = new EventTarget()
  let bytesInFlight = 0
  await listener.handle(PROTOCOL, stream =>
    stream.addEventListener('message', ({ data }) => {
      bytesInFlight -= data.byteLength
      if (bytesInFlight === 0) arrivals.dispatchEvent(new Event('burst'))
    })
  )
  const stream = await dialer.dialProtocol(listener.getMultiaddrs(), PROTOCOL)
  return {
    async handshake() {
      const connection = await dialer.dial(listener.getMultiaddrs(), { force: true })
      await connection.close()
    },
    async sendBurst(frame, count) {
      bytesInFlight = count * frame.length
      const arrived = once(arrivals, 'burst')
      for (let i = 0; i < count; i++) stream.send(frame)
      await arrived
    },
    async stop() {
      await dialer.stop()
      await listener.stop()
    }
  }
}

function throughput(frameBytes) {
  const frame = new Uint8Array(frameBytes).fill(7)
  const count = Math.min(MAX_BURST_FRAMES, Math.floor(MAX_BURST_BYTES / frameBytes))
  return {
    name: `MB/s in frames of ${frameBytes} bytes`,
    unitsPerStep: (count * frameBytes) / 1e6,
    step: pair => pair.sendBurst(frame, count)
  }
}

async function unitsPerSecond({ step, unitsPerStep }, pair) {
  const startedMs = performance.now()
  let steps = 0
  for (; performance.now() - startedMs < ROUND_MS; steps++) await step(pair)
  return (1000 * steps * unitsPerStep) / (performance.now() - startedMs)
}

const workloads = [
  { name: 'handshakes/s', unitsPerStep: 1, step: pair => pair.handshake() },
  ...[128, 4096, MAX_CHUNK_BYTES].map(throughput)
]
const pairs = { library: await startPair(undefined), replacement: await startPair(noiseCrypto) }
const table = {}
for (const workload of workloads) {
  const rates = { library: [], replacement: [] }
  // The two take turns to go first. Round 0 only warms up.
  for (let round = 0; round <= Number(values.rounds); round++) {
    for (const name of round % 2 === 0 ? ['library', 'replacement'] : ['replacement', 'library']) {
      const rate = await unitsPerSecond(workload, pairs[name])
      if (round > 0) rates[name].push(rate)
    }
  }
  const rounded = number => Number(number.toPrecision(3))
  const median = numbers => rounded(numbers.toSorted((a, b) => a - b)[numbers.length >> 1])
  const ratios = rates.replacement.map((rate, round) => rate / rates.library[round])
  table[workload.name] = {
    library: median(rates.library),
    replacement: median(rates.replacement),
    ratio: median(ratios),
    'lowest ratio': rounded(Math.min(...ratios)),
    'highest ratio': rounded(Math.max(...ratios))
  }
}
await Promise.all(Object.values(pairs).map(pair => pair.stop()))
console.log(`Medians of ${values.rounds} rounds. A ratio above 1 favours the replacement.`)
console.table(table)
