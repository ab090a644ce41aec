import { Grid } from '../../model/grid/grid.js'
import type { Random } from '../../runtime/random.js'
import { between, pick } from '../engine/random.js'
import type { Dataset } from './data/dataset.js'
import { scatteredRound, squareRound } from './data/meters.js'
import { type Question, surroundings } from './traffic.js'

/** The type that the `place`th client or hot spot asks for. */
export function typeFor({ types }: Dataset, place: number): string | null {
  return types[place % types.length] ?? null
}

/** Anywhere in the data, of any size and type. Some are short pages, and some have their edges on cell borders. */
export function variedQuestion(random: Random, { places, types, records, collection }: Dataset): Question {
  const center = scatteredRound(random, pick(random, places), 100)
  const question = surroundings(center, pick(random, [null, pick(random, types) ?? null, pick(random, records).type]))
  const kind = random()
  if (kind < 0.1) return { ...question, limit: Math.ceil(between(random, 0, 40)) }
  if (kind < 0.5) return { ...question, box: squareRound(center, between(random, 20, 1200)) }
  const grid = new Grid(collection.gridLevel)
  return kind < 0.6 && collection.gridLevel >= 0 ? { ...question, box: grid.box(grid.cellAt(...center)) } : question
}
