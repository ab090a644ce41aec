import { type NearestQuery, nearest } from './nearest.js'
import type { Answer, Query } from './source.js'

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
