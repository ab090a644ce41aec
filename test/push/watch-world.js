import { packFeatures } from '../../dist/model/feature/record.js'
import { intersectsBox } from '../../dist/model/filter/expression.js'
import { watchService } from '../../dist/peer/gateway/watches.js'
import { startNode } from '../../dist/peer/node/node.js'
import { RemoteWatches } from '../../dist/push/rules/remote-watches.js'
import { sleep } from '../../dist/runtime/clock.js'
import { silentLog } from '../../dist/runtime/log.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { VirtualTestbed } from '../../dist/sim/engine/virtual/network.js'
import { ChangingDatabase } from '../../dist/sim/workload/data/changing-database.js'
import { changingSource } from '../../dist/sim/workload/data/changing-source.js'
import { MemoryIndex } from '../../dist/sim/workload/data/memory-source.js'
import { decodeMessage } from '../../dist/wire/codec/decode.js'
import { encodeMessage } from '../../dist/wire/codec/encode.js'

export const THINGS = {
  id: 'things',
  title: 'Things',
  extent: [0, 0, 1, 1],
  featureCount: 0,
  sample: [
    [0.2, 0.2],
    [0.8, 0.8]
  ],
  gridLevel: 3,
  geometryName: 'geometry',
  typeProperty: 'type',
  typeParents: { tram: ['vehicle'] },
  properties: { type: 'string', stock: 'integer', route: 'string', note: 'string' }
}

export const point = (x, y) => ({ type: 'Point', coordinates: [x, y] })
export const thing = (id, x, y, properties) => ({
  id,
  geometry: point(x, y),
  properties: { type: 'vehicle/bus', stock: 0, note: 'n'.repeat(100), ...properties }
})
export const fence = (box, rest) => ({ collection: 'things', filter: intersectsBox(box), ...rest })
export const parsed = json => JSON.parse(Buffer.from(json))

/** Runs `scenario` in simulated time, with an origin and some edges on a database of these features. */
export async function inWorld({ features, seed = 1, edges = 0, settings = {}, bytesPerSecond = 1e7 }, scenario) {
  const random = seededRandom(seed)
  const testbed = new VirtualTestbed({ latencyMs: 5, bytesPerSecond, loss: 0 }, random)
  const { clock } = testbed
  const database = new ChangingDatabase(new MemoryIndex(THINGS, packFeatures(features, 'type')), clock)
  const faults = []
  const log = { ...silentLog, error: (fields, message) => faults.push(`${message}: ${fields.error}`) }
  await testbed.run(async () => {
    const nodes = []
    const start = async isOrigin => {
      const host = await testbed.boot(nodes.length)
      const source = isOrigin
        ? changingSource(database, { clock: host.clock, random }, { queries: 0, features: 0 })
        : undefined
      return startNode({ ...host, random, log, source }, { ...settings, join: nodes[0]?.status().addresses })
    }
    while (nodes.length <= edges) nodes.push(await start(nodes.length === 0))
    const write = (writes, options) =>
      database.write({ writes: writes.map(each => ({ collection: 'things', ...each })) }, options)
    await scenario({
      nodes,
      database,
      clock,
      random,
      weather: testbed.weather,
      startOrigin: () => start(true),
      write,
      move: (id, x, y) => write([{ op: 'update', id: String(id), geometry: point(x, y) }]),
      set: (id, properties) => write([{ op: 'update', id: String(id), properties }]),
      pass: delayMs => sleep(clock, delayMs)
    })
  })
  if (faults.length > 0) throw new Error(faults.join('\n'))
}

/** A subscriber whose sink takes `room` more events. `take` gives those since it was last called, as `kind id`. */
export function subscribe(node, { room = Infinity, order } = {}) {
  let taken = 0
  const sink = {
    room,
    events: [],
    hasRoom: () => sink.room > 0,
    send(event) {
      sink.room--
      sink.events.push(event)
      order?.push(event)
    },
    flush() {},
    close(reason) {
      sink.closed = reason
    },
    open(count = Infinity) {
      sink.room = count
      sink.subscriber.drained()
    },
    take: () =>
      sink.events
        .slice(taken, (taken = sink.events.length))
        .filter(({ kind }) => kind !== 'progress')
        .map(lineOf),
    get cursor() {
      return sink.events.findLast(({ cursor }) => cursor !== '').cursor
    }
  }
  sink.subscriber = node.watches.subscribe(sink)
  return sink
}

export function lineOf({ kind, id, reason }) {
  return kind === 'resync' ? `resync ${reason}` : id === undefined ? kind : `${kind} ${id}`
}

/** The client's side of the wire protocol, over a link on which messages overtake each other and may be cut off. */
export function remoteClient({ clock, random }, { maxDelayMs = 20, tamper = message => message } = {}) {
  const watches = new RemoteWatches(clock)
  let cut = () => {}
  return {
    watches,
    connect(node) {
      cut()
      let isOpen = true
      const carry = (message, deliver) =>
        clock.after(random() * maxDelayMs, () => isOpen && deliver(decodeMessage(encodeMessage(message))))
      const service = watchService({
        node,
        clock,
        notify: batch => carry(batch, arrived => watches.receive(tamper(arrived))),
        disconnect: () => cut()
      })
      cut = () => {
        isOpen = false
        service.close()
        watches.disconnected()
      }
      watches.connected({
        request: message =>
          new Promise((resolve, reject) =>
            carry(message, arrived =>
              service.handlers[arrived.type](arrived).then(reply => carry(reply, resolve), reject)
            )
          ),
        notify: message => carry(message, arrived => service.notices[arrived.type](arrived))
      })
    },
    disconnect: () => cut()
  }
}
