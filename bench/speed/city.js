// Has a peer cache the whole of Aachen, and measures what that takes.
import { seededRandom } from '../../dist/runtime/random.js'
import { fetchAnswer } from './answers.js'
import { startOrigin } from './databases.js'
import { Question, inBox, offset, square } from './question.js'
import { questionAt } from './shapes.js'

const SOUTH_WEST = [6.026, 50.7451]
const [COLUMNS, ROWS, STEP_METERS] = [19, 13, 480]
/** The centres of 500 m squares that cover the extract. */
const LATTICE = Array.from({ length: COLUMNS * ROWS }, (_, i) =>
  offset(SOUTH_WEST, STEP_METERS * (i % COLUMNS), STEP_METERS * Math.floor(i / COLUMNS))
)
const MAX_ASKS = 10

/** Asks until the answer is a hit, and gives the last answer. */
export async function askUntilHit(peer, question, maxAsks = MAX_ASKS) {
  for (let asks = 1; ; asks++) {
    const answer = (await fetchAnswer(peer.url, question)).expectOk()
    if (answer.cache === 'hit' || asks === maxAsks) return answer
  }
}

export async function cacheCity(peer, table) {
  for (const center of LATTICE) await askUntilHit(peer, new Question(table, [inBox(square(center, 500))], { limit: 1 }))
}

/**
 * The bytes that a new peer counts once it holds the whole table and has answered these shapes all over the city, and
 * the bytes of the table as GeoJSON. With only part of the city cached, the second figure would not be known.
 */
export async function cachedBytesAfter(postgis, table, shapes, seed) {
  const peer = await startOrigin(postgis)
  const random = seededRandom(seed)
  await cacheCity(peer, table)
  for (const shape of shapes) {
    // Several passes meet each cell with several literals, and often enough for what is derived only from busy cells.
    const centers = LATTICE.concat(LATTICE, LATTICE).filter(() => random() < (shape.share ?? 1))
    for (const center of centers) (await fetchAnswer(peer.url, questionAt(shape, random, center, table))).expectOk()
  }
  const { cache } = await peer.status()
  await peer.stop('SIGKILL')
  const { text } = new Question(table, []).featuresSql
  const [{ bytes }] = await postgis.query(`SELECT octet_length(features) AS bytes FROM (${text}) everything`)
  return { cachedBytes: cache.bytes, geoJsonBytes: bytes }
}
