import { type Random, seededRandom } from '../../runtime/random.js'

/** An independent generator, so that drawing more numbers in one part of a run changes nothing in another. */
export function fork(random: Random): Random {
  return seededRandom(random() * 2 ** 32)
}

export function between(random: Random, low: number, high: number): number {
  return low + random() * (high - low)
}

export function pick<T>(random: Random, items: readonly T[]): T {
  return items[Math.floor(random() * items.length)]
}

/** Up to `count` different items. */
export function pickSeveral<T>(random: Random, items: readonly T[], count: number): T[] {
  const rest = [...items]
  return Array.from(
    { length: Math.min(count, items.length) },
    () => rest.splice(Math.floor(random() * rest.length), 1)[0]
  )
}

/** Mean 0, deviation 1. */
export function gaussian(random: Random): number {
  return Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random())
}
