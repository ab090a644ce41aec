// Each target makes one damaged input, and takes it through a parser and on into the code that trusts the result.
import { applyPatch, makePatch, profileOf } from '../../dist/model/change/patch.js'
import { parseJson } from '../../dist/model/feature/json.js'
import { HASH_BYTES, hashOf, hashesToBytes } from '../../dist/model/feature/version.js'
import { parseCql2Json } from '../../dist/model/filter/cql2/json.js'
import { parseCql2Text } from '../../dist/model/filter/cql2/text.js'
import { compileFilter } from '../../dist/model/filter/evaluate.js'
import { decodeExpression, encodeExpression } from '../../dist/model/filter/expression-codec.js'
import { relates } from '../../dist/model/geometry/relate.js'
import { MAX_QUERY_CELLS, planCells } from '../../dist/model/grid/cells.js'
import { peerRecordFromWire, contactFromWire, zoneFromWire } from '../../dist/overlay/membership/peer-record.js'
import { cellService } from '../../dist/peer/gateway/cells.js'
import { Connection } from '../../dist/peer/gateway/connection.js'
import { queryService } from '../../dist/peer/gateway/queries.js'
import { watchService } from '../../dist/peer/gateway/watches.js'
import { parseFreshness } from '../../dist/peer/http/ogc/freshness.js'
import { parseItemsRequest } from '../../dist/peer/http/ogc/items-request.js'
import { parseWatchRequest } from '../../dist/peer/http/ogc/watch-request.js'
import { createFeature, patchFeature, replaceFeature, writeBatch } from '../../dist/peer/http/ogc/writes.js'
import { parseTarget } from '../../dist/peer/http/server/target.js'
import { eventFromWire } from '../../dist/push/rules/event-codec.js'
import { Digests } from '../../dist/push/sync/digests.js'
import { changeFromWire, pollResponseFromWire, pollFromWire } from '../../dist/push/sync/poll-codec.js'
import { areEqual, concatenate } from '../../dist/runtime/bytes.js'
import { withinTime } from '../../dist/runtime/deadline.js'
import { DiscoError } from '../../dist/runtime/errors.js'
import { silentLog } from '../../dist/runtime/log.js'
import { decodeMessage } from '../../dist/wire/codec/decode.js'
import { encodeMessage } from '../../dist/wire/codec/encode.js'
import { schema } from '../../dist/wire/codec/generated/messages.js'
import { answerFromWire } from '../../dist/wire/messages/answers.js'
import { catalogFromWire } from '../../dist/wire/messages/catalog.js'
import { requirementFromWire, watermarkFromWire } from '../../dist/wire/messages/freshness.js'
import { descriptionFromWire, queryFromWire } from '../../dist/wire/messages/queries.js'
import { idsFromWire, recordsFromWire } from '../../dist/wire/messages/records.js'
import { decodeStoredCells, encodeStoredCells } from '../../dist/wire/messages/stored-cells.js'
import { FRAME_KINDS, FrameReader, MAX_CHUNK_BYTES, frameOf } from '../../dist/wire/rpc/frames.js'
import { THINGS } from '../../test/push/watch-world.js'
import {
  CATALOG,
  CELLS,
  CQL2_JSON,
  CQL2_TEXT,
  FEATURES,
  LAYOUTS,
  QUERY_STRINGS,
  RECORDS,
  WRITES,
  sampleOf
} from './samples.js'

const CLIENT_REQUESTS = ['Ship', 'Fill', 'Compare', 'GetDeltas', 'Poll', 'Write', 'StartWatch', 'MoveWatch']
const CLIENT_NOTICES = ['StopWatch', 'WatchReceipt']
/** In simulated time. A poll is held for a while on purpose. */
const REPLY_MS = 300_000

/** Each decoder, by the name of the table in wire/messages.fbs that it reads. */
const DECODERS = {
  Query: query => useFilter(queryFromWire(query, 0).filter),
  Description: cells => descriptionFromWire(cells, LAYOUTS, MAX_QUERY_CELLS),
  Records: recordsFromWire,
  Need: requirement => requirementFromWire(requirement, 0),
  Stamp: watermark => watermarkFromWire(watermark, 0),
  Contact: contactFromWire,
  Zone: zoneFromWire,
  Card: peerRecordFromWire,
  Poll: poll => pollFromWire(poll, LAYOUTS),
  Delivery: change => changeFromWire(change, LAYOUTS),
  News: response => pollResponseFromWire(response, LAYOUTS),
  WatchEvent: eventFromWire,
  PartReply: ({ crossing }) => idsFromWire(crossing),
  ShipReply: answerFromWire,
  CatalogReply: ({ catalog }) => catalogFromWire(catalog)
}

function useFilter(filter) {
  planCells(filter, LAYOUTS.of('things'))
  RECORDS.forEach(compileFilter(decodeExpression(encodeExpression(filter)), THINGS, relates))
}

function refusingBadJson(read) {
  try {
    return read()
  } catch (error) {
    throw error instanceof SyntaxError ? new DiscoError('invalid', error.message) : error
  }
}

function damagedMessage(mutator, type) {
  const sample = sampleOf(type, mutator)
  return mutator.random() < 0.2
    ? mutator.bytes(encodeMessage({ ...sample, type }))
    : encodeMessage({ ...mutator.value(sample, true), type })
}

/** Every table in the message with its name, the innermost first. */
function tablesIn(table, name) {
  const inner = schema.tables[name]
    .filter(([, type]) => type in schema.tables)
    .flatMap(([field, type]) => [table[field] ?? []].flat().flatMap(member => tablesIn(member, type)))
  return [...inner, [name, table]]
}

function framesOf(envelope) {
  return concatenate(
    Array.from({ length: Math.ceil(envelope.payload.length / MAX_CHUNK_BYTES) || 1 }, (_, i) =>
      frameOf(envelope, i * MAX_CHUNK_BYTES)
    )
  )
}

/** A gateway connection on a stream in memory. `ask` gives the reply, or a failure if the peer hangs up. */
function connectTo(node, clock) {
  let listener, settle
  let lastId = 0
  const reader = new FrameReader(Infinity, ({ kind, payload }) => kind === 'reply' && settle(decodeMessage(payload)))
  const stream = {
    listen: given => {
      listener = given
    },
    write: bytes => reader.push(bytes) ?? true,
    close: () => settle({ type: 'Failure', kind: 'refused' })
  }
  const reached = () => {}
  const greet = (_, line) => {
    const client = { ...line, id: 'fuzzer', node, layouts: LAYOUTS, clock, mayWrite: true, reached }
    const services = [queryService(client), cellService(client, new Digests(LAYOUTS, clock)), watchService(client)]
    return { welcome: { type: 'ClientWelcome', catalog: '', catalogTag: '', mayWrite: true }, services }
  }
  const connection = new Connection(stream, {
    clock,
    log: silentLog,
    reached,
    counts: { requests: 0, faults: 0 },
    greet,
    closed() {}
  })
  const send = (kind, payload) => listener.data(framesOf({ kind, id: ++lastId, payload }))
  const ask = payload =>
    withinTime(
      new Promise(resolve => {
        settle = resolve
        send('request', payload)
      }),
      clock,
      REPLY_MS,
      () => new Error('no reply came')
    )
  return { ask, notify: payload => send('notice', payload), close: () => connection.close() }
}

export const TARGETS = {
  frames(mutator) {
    const envelope = id => ({
      kind: mutator.pick(FRAME_KINDS),
      id,
      payload: new Uint8Array(mutator.pick([0, 0, 3, 20, 20, 20, 2 * MAX_CHUNK_BYTES + 1]))
    })
    const bytes = mutator.bytes(concatenate([1, 2, 3].map(id => framesOf(envelope(id)))))
    let deliveredBytes = 0
    const reader = new FrameReader(4 * MAX_CHUNK_BYTES, ({ payload }) => {
      deliveredBytes += payload.length
    })
    for (let at = 0; at < bytes.length;) reader.push(bytes.subarray(at, (at += 1 + mutator.below(bytes.length / 4))))
    if (deliveredBytes > bytes.length) throw new Error('more was delivered than sent')
  },

  messages(mutator) {
    const message = decodeMessage(damagedMessage(mutator, mutator.pick(schema.bodies)))
    for (const [name, table] of tablesIn(message, message.type)) DECODERS[name]?.(table)
  },

  async gateway(mutator, { nodes, clock }) {
    const { ask, notify, close } = connectTo(mutator.pick(nodes), clock)
    const valid = type => encodeMessage({ ...sampleOf(type, mutator), type })
    try {
      await ask(valid('ClientHello'))
      const type = mutator.pick(mutator.random() < 0.9 ? CLIENT_REQUESTS : schema.bodies)
      if (type === 'MoveWatch') await ask(valid('StartWatch'))
      const reply = await ask(damagedMessage(mutator, type))
      if (reply.type === 'Failure') throw new DiscoError(reply.kind, `${type}: ${reply.message}`)
      notify(damagedMessage(mutator, mutator.pick(CLIENT_NOTICES)))
    } finally {
      close()
    }
  },

  'cql2-text': mutator => useFilter(parseCql2Text(mutator.text(mutator.pick(CQL2_TEXT)), THINGS)),

  'cql2-json': mutator => useFilter(parseCql2Json(mutator.json(mutator.pick(CQL2_JSON)), THINGS)),

  parameters(mutator) {
    if (mutator.random() < 0.1)
      return parseFreshness(mutator.value({ 'cache-control': 'no-store, max-age="0.5"', 'disco-position': '12' }, true))
    const { parameters } = parseTarget(mutator.text(`/items?${mutator.pick(QUERY_STRINGS)}`))
    useFilter(
      parameters.has('events')
        ? parseWatchRequest(parameters, THINGS).rule.filter
        : parseItemsRequest(parameters, THINGS).filter
    )
  },

  async writes(mutator, { nodes }) {
    const [handler, sample, featureId] = mutator.pick([
      [writeBatch, { writes: [mutator.pick(WRITES)] }],
      [createFeature, { type: 'Feature', ...mutator.pick(FEATURES), id: 100 + mutator.below(1e6) }],
      [replaceFeature, { type: 'Feature', ...mutator.pick(FEATURES), id: 1 }, '1'],
      [
        patchFeature,
        { geometry: { coordinates: [0.5, 0.5] }, properties: { route: null, note: 'x' }, add: { stock: 1 } },
        'two'
      ]
    ])
    const text = mutator.json(JSON.stringify(sample))
    const call = {
      node: mutator.pick(nodes),
      pathParameters: { featureId },
      headers: {},
      baseUrl: '',
      body: { json: async () => refusingBadJson(() => parseJson(text)) }
    }
    await handler(call, THINGS)
  },

  patches(mutator) {
    const [base, result] = [mutator.pick(RECORDS).json, mutator.pick(RECORDS).json]
    const patch = makePatch(profileOf(base), result)
    const patched = applyPatch(base, mutator.random() < 0.9 ? mutator.bytes(patch) : patch)
    if (patched === undefined) throw new DiscoError('invalid', 'The patch does not apply.')
    if (!areEqual(patched, result)) throw new Error('a damaged patch gave another feature')
  },

  /** Most damaged files get a correct checksum, since otherwise no code behind that check would be reached. */
  async 'cache-files'(mutator, { nodes: [{ cache }], clock }) {
    const storedOf = { dataset: CATALOG.dataset, layouts: LAYOUTS }
    const whole = encodeStoredCells(
      { held: CELLS, records: RECORDS, watermark: { position: 0, settledAt: 0, asOfMs: clock.now() } },
      storedOf
    )
    const body = whole.subarray(4 + HASH_BYTES)
    const { type, ...message } = decodeMessage(body)
    const forged =
      mutator.random() < 0.3 ? mutator.bytes(body) : encodeMessage({ ...mutator.value(message, true), type })
    const bytes =
      mutator.random() < 0.2
        ? mutator.bytes(whole)
        : concatenate([whole.subarray(0, 4), hashesToBytes([hashOf(forged)]), forged])
    const stored = decodeStoredCells(bytes, storedOf, clock.now())
    cache.remove(CELLS)
    try {
      await cache.insert(stored.held, stored)
    } catch (error) {
      // Features are checked by the checksum alone, and `CacheFile` leaves out a block that the cache cannot take.
      throw new DiscoError('invalid', error.message)
    }
  }
}
