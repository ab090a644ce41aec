import type { Position } from '../../model/change/change.js'
import type { Box, Point } from '../../model/geometry/box.js'
import { Grid } from '../../model/grid/grid.js'
import type { Freshness } from '../../model/query/freshness.js'
import type { Random } from '../../runtime/random.js'
import { between, pick } from '../engine/random.js'
import type { Dataset } from './data/dataset.js'
import { scatterAround, squareAround } from './positions.js'

const QUERY_SIDE_METERS = 500
const MAX_LIMIT = 10_000

/** What a client asks, in a form that the brute-force scan can answer without the query language. */
export interface Question {
  box: Box
  /** `null` asks for every feature. */
  type: string | null
  limit: number
  freshness?: Freshness
  /** For the checker alone: the answer must show the write at this position. */
  afterWrite?: Position
}

/** The DiSCO paper's query: a square of 500 m around the client. */
export function surroundings(position: Point, type: string | null): Question {
  return { box: squareAround(position, QUERY_SIDE_METERS), type, limit: MAX_LIMIT }
}

/** The question as a query string, for the message of a violation. */
export function describeQuestion({ box, type, limit, freshness }: Question): string {
  const parameters = `bbox=${box.join()}${type === null ? '' : `&type=${type}`}&limit=${limit}`
  return freshness === undefined ? parameters : `${parameters} with ${JSON.stringify(freshness)}`
}

/** The type that the client or hot spot with this index asks for. */
export function typeFor({ types }: Dataset, index: number): string | null {
  return types[index % types.length] ?? null
}

/** Anywhere in the data, of any size and type. Some are short pages, and some have their edges on cell borders. */
export function variedQuestion(random: Random, { places, types, records, collection }: Dataset): Question {
  const center = scatterAround(random, pick(random, places), 100)
  const question = surroundings(center, pick(random, [null, pick(random, types) ?? null, pick(random, records).type]))
  const kind = random()
  if (kind < 0.1) return { ...question, limit: Math.ceil(between(random, 0, 40)) }
  if (kind < 0.5) return { ...question, box: squareAround(center, between(random, 20, 1200)) }
  const grid = new Grid(collection.gridLevel)
  return kind < 0.6 && collection.gridLevel >= 0 ? { ...question, box: grid.box(grid.cellAt(...center)) } : question
}
