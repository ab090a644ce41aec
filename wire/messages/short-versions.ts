import { hashOf, hashesFromBytes, hashesToBytes } from '../../model/feature/version.js'
import type { Compare, Comparison } from '../codec/generated/messages.js'
import type { MessageOf, ReplyTo } from '../rpc/protocol.js'

/**
 * A `Comparison` lists the version of every feature in the cells that differ, and a client already holds most of them.
 * So a client is sent only this many leading bytes of each, called its start. It completes those that it holds, asks
 * for the rest by their places in the list, and checks the result against the list's hash.
 */
const SHORT_BYTES = 3

export function shortenComparison(comparison: Comparison, places: readonly number[]): MessageOf<'ShortComparison'> {
  const sorted = hashesFromBytes(comparison.versions).sort()
  const bytes = hashesToBytes(sorted)
  // The first byte of every version, then the second of each, and so on: sorted bytes compress to almost nothing.
  const starts = new Uint8Array(places.length > 0 ? 0 : SHORT_BYTES * sorted.length).map(
    (_, at) => bytes[((at % sorted.length) * bytes.length) / sorted.length + Math.floor(at / sorted.length)]
  )
  const versions = hashesToBytes([...new Set(places)].flatMap(place => sorted[place] ?? []))
  return { type: 'ShortComparison', comparison: { ...comparison, versions }, starts, hash: hashOf(bytes) }
}

/** `undefined` if a start was mistaken for another version's, or the cells changed between the two requests. */
export async function compareShortly(
  ask: (request: MessageOf<'ShortCompare'>) => Promise<ReplyTo<'ShortCompare'>>,
  compare: Compare,
  held: readonly string[]
): Promise<MessageOf<'Comparison'> | undefined> {
  const byStart = new Map<number, string | undefined>()
  for (const version of held) {
    const start = parseInt(version.slice(0, 2 * SHORT_BYTES), 16)
    byStart.set(start, byStart.has(start) ? undefined : version)
  }
  const { comparison, starts, hash } = await ask({ type: 'ShortCompare', compare, places: [] })
  const length = starts.length / SHORT_BYTES
  const known = Array.from({ length }, (_, at) =>
    byStart.get((starts[at] << 16) | (starts[length + at] << 8) | starts[2 * length + at])
  )
  const places = known.flatMap((version, place) => (version === undefined ? place : []))
  const rest =
    places.length === 0
      ? []
      : hashesFromBytes((await ask({ type: 'ShortCompare', compare, places })).comparison.versions).reverse()
  const versions = hashesToBytes(known.map(version => version ?? rest.pop() ?? ''))
  return hashOf(versions) === hash ? { ...comparison, type: 'Comparison', versions } : undefined
}
