import type { Box } from '../model/geometry/box.js'
import { type NearestQuery, nearest } from '../model/nearest.js'
import type { Answer, Query, Trace } from '../model/source.js'
import { malformed } from './decode.js'
import type { ShipReply } from './generated/messages.js'
import { recordsFromWire, recordsToWire } from './records.js'

const OUTCOMES: ReadonlyArray<Trace['cache']> = ['hit', 'partial', 'miss', 'bypass']

export function answerToWire ({ records, more, matched = -1, ageMs, isStale, missing, plan, trace: { cache, fetched, hops } }: Answer): ShipReply {
  return {
    records: recordsToWire(records), more, matched, ageMs, isStale, missing: missing.flat(), cache: OUTCOMES.indexOf(cache), fetched, hops, plan: JSON.stringify(plan) ?? ''
  }
}

export function answerFromWire ({ records, more, matched, ageMs, isStale, missing, cache, fetched, hops, plan }: ShipReply): Answer {
  if (cache >= OUTCOMES.length || missing.length % 4 !== 0 || !(ageMs >= 0)) throw malformed('an answer is out of range')
  return {
    records: recordsFromWire(records),
    more,
    matched: matched < 0 ? undefined : matched,
    ageMs,
    isStale,
    missing: Array.from({ length: missing.length / 4 }, (_, i) => missing.slice(4 * i, 4 * i + 4) as unknown as Box),
    plan: plan === '' ? undefined : parsePlan(plan),
    trace: { cache: OUTCOMES[cache], fetched, hops }
  }
}

function parsePlan (text: string): Answer['plan'] {
  try {
    return JSON.parse(text) as Answer['plan']
  } catch {
    throw malformed('its plan is not JSON')
  }
}

/** The `limit` nearest matches. The search takes several queries, and is as old and as incomplete as the worst of them. */
export async function nearestAnswer (
  layer: { query: (query: Query, signal?: AbortSignal) => Promise<Answer> }, query: Query, search: Omit<NearestQuery, 'filter' | 'count'>, signal?: AbortSignal
): Promise<Answer> {
  const steps: Answer[] = []
  const records = await nearest({
    async query (step) {
      const answer = await layer.query({ ...query, ...step }, signal)
      steps.push(answer)
      return answer
    }
  }, { ...search, filter: query.filter, count: query.limit }, signal)
  const outcomes = new Set(steps.map(({ trace }) => trace.cache))
  return {
    records,
    more: false,
    matched: records.length,
    ageMs: Math.max(...steps.map(({ ageMs }) => ageMs)),
    isStale: steps.some(({ isStale }) => isStale),
    missing: [...new Map(steps.flatMap(({ missing }) => missing).map(box => [String(box), box])).values()],
    plan: steps.at(-1)!.plan,
    trace: {
      cache: outcomes.size === 1 ? [...outcomes][0] : outcomes.has('hit') || outcomes.has('partial') ? 'partial' : 'miss',
      fetched: Math.min(records.length, steps.reduce((total, { trace }) => total + trace.fetched, 0)),
      hops: steps.flatMap(({ trace }) => trace.hops)
    }
  }
}
