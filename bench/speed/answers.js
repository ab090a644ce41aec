// Asks a peer, and checks its answer against PostGIS.
import { deepStrictEqual, ok } from 'node:assert/strict'
import { once } from 'node:events'
import { get } from 'node:http'
import { gunzipSync } from 'node:zlib'
import pg from 'pg'

const FEATURE_START = Buffer.from('{"type":"Feature","id":')
/** An edge is a great circle in PostGIS's distances, and straight in a peer's. In a city they differ by less. */
const SLACK_METERS = 0.1

/** Connections for direct queries. Compiling a query just in time would only slow these. */
export function connectDirectly({ url }) {
  const options = '-c jit=off -c statement_timeout=60s'
  return new pg.Pool({ connectionString: url, max: 2, options, allowExitOnIdle: true, idleTimeoutMillis: 0 })
}

/** One timed GET. Its body is decoded only on demand, so that neither the time nor a run of checks pays for that. */
export async function fetchAnswer(url, { path, headers }, signal = AbortSignal.timeout(60_000)) {
  const startedMs = performance.now()
  const [response] = await once(get(url, { path, headers, signal }), 'response')
  const chunks = await response.toArray()
  return new Answer(response, chunks, performance.now() - startedMs)
}

class Answer {
  #chunks
  #body

  constructor({ statusCode, headers, rawHeaders }, chunks, ms) {
    this.#chunks = chunks
    this.status = statusCode
    this.ms = ms
    this.isGzipped = headers['content-encoding'] === 'gzip'
    /** `hit`, `partial`, `miss` or `bypass`. */
    this.cache = /hit|partial|miss|bypass/.exec(headers['cache-status'])?.[0]
    this.sentBodyBytes = chunks.reduce((sum, chunk) => sum + chunk.length, 0)
    // Each name and each value is followed by two characters.
    this.wireBytes = 'HTTP/1.1 200 OK\r\n\r\n'.length + rawHeaders.join('  ').length + 2 + this.sentBodyBytes
  }

  get body() {
    return (this.#body ??= this.isGzipped ? gunzipSync(Buffer.concat(this.#chunks)) : Buffer.concat(this.#chunks))
  }

  get ids() {
    const { body } = this
    const ids = []
    for (let at = body.indexOf(FEATURE_START); at >= 0; at = body.indexOf(FEATURE_START, at)) {
      at += FEATURE_START.length
      ids.push(parseInt(body.latin1Slice(at, Math.min(body.length, at + 16))))
    }
    return ids
  }

  /** The members before the features. */
  get head() {
    const end = this.body.indexOf(',"features":[')
    return end < 0 ? {} : JSON.parse(`${this.body.utf8Slice(0, end)}}`)
  }

  get nextPath() {
    return this.head.links?.find(({ rel }) => rel === 'next')?.href.replace(/^http:\/\/[^/]+/, '')
  }

  expectOk() {
    if (this.status !== 200) throw new Error(`status ${this.status}: ${this.body.subarray(0, 300)}`)
    return this
  }
}

/** What PostGIS says to a question. With `withContent`, `check` compares whole features and the count, too. */
export async function expectedAnswer(database, question, withContent) {
  const ask = async statement => (await database.query(statement)).rows
  const [{ ids }] = await ask(question.idsSql)
  const expectedIds = ids?.split(',').map(Number) ?? []
  const features = withContent ? parse(`[${(await ask(question.featuresSql))[0].features ?? ''}]`) : []

  async function check(answer) {
    const { ids, head, nextPath } = answer.expectOk()
    const inOrder = list => (question.nearest || nextPath ? list : Float64Array.from(list).sort()).join()
    if (inOrder(ids) !== inOrder(expectedIds)) await checkDifference(ask, question, ids, expectedIds)
    ok(!question.isGzipped || answer.isGzipped || answer.body.length < 1024, 'the answer is not gzipped')
    if (!withContent) return
    const json = parse(answer.body)
    const expected = new Map(features.map(feature => [feature.id, feature]))
    for (const { type, id, geometry, properties } of json.features ?? [json])
      if (expected.has(id)) deepStrictEqual({ type, id, geometry, properties }, expected.get(id))
    if (question.limit !== undefined && head.numberMatched !== undefined)
      deepStrictEqual(head.numberMatched, (await ask(question.countSql))[0].count)
  }

  return {
    check: answer =>
      check(answer).catch(cause => {
        throw new Error(`${question.path.slice(0, 300)}: ${cause.message}`, { cause })
      })
  }
}

/** A peer and PostGIS spell UTC differently. */
function parse(text) {
  const json = JSON.parse(text)
  for (const { properties } of json.features ?? [json].flat())
    if (properties.updated !== undefined) properties.updated = Date.parse(properties.updated)
  return json
}

/** Ids may differ from PostGIS's only where distances are all but equal. */
async function checkDifference(ask, question, ids, expectedIds) {
  const [given, expected] = [new Set(ids), new Set(expectedIds)]
  const [extra, missing] = [ids.filter(id => !expected.has(id)), expectedIds.filter(id => !given.has(id))]
  const fault =
    `${ids.length} features where PostGIS has ${expectedIds.length}; ` +
    (extra.length + missing.length > 0
      ? `extra ids [${extra.slice(0, 5)}], missing ids [${missing.slice(0, 5)}]`
      : 'their order differs')
  const { nearest, circle } = question
  ok(given.size === ids.length && (nearest ?? circle) !== undefined, fault)
  const rows = await ask(question.distancesSql([...ids, ...missing]))
  const meters = new Map(rows.map(row => [row.id, row.meters]))
  const isAt = (id, expectedMeters) => Math.abs(meters.get(id) - expectedMeters) <= SLACK_METERS
  ok(
    nearest === undefined
      ? [...extra, ...missing].every(id => isAt(id, circle.radiusMeters))
      : ids.length === expectedIds.length && ids.every((id, i) => isAt(id, meters.get(expectedIds[i]))),
    fault
  )
}
