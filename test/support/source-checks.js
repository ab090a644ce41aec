import { stringifyJson } from '../../dist/model/feature/json.js'
import { TRUE } from '../../dist/model/filter/expression.js'
import { oracleMatches } from './filter-oracle.js'

/** A log that keeps each entry as a line in `lines`. */
export function recordingLog() {
  const lines = []
  const write = (fields, message) => lines.push(`${message} ${JSON.stringify(fields)}`)
  return { lines, debug: write, info: write, warn: write, error: write }
}

export function collectionOf(source, id) {
  return source.catalog.collections.find(collection => collection.id === id)
}

/** The paging order, written without the model's help. */
export function byId(a, b) {
  if (typeof a === 'string' && typeof b === 'string') return Buffer.compare(Buffer.from(a), Buffer.from(b))
  if (typeof a === 'string' || typeof b === 'string') return typeof a === 'string' ? 1 : -1
  return a < b ? -1 : Number(a > b)
}

export function idsOf({ records }) {
  return records.map(({ id }) => id).sort(byId)
}

export async function allRecords(source, collection, filter = TRUE) {
  const { records } = await source.query({ collection, filter, limit: 100_000, count: false })
  return records.toSorted((a, b) => byId(a.id, b.id))
}

export async function allFeatures(source, collection, filter = TRUE) {
  return (await allRecords(source, collection, filter)).map(record => record.parse())
}

/** Asserts that the source's page is the one that the oracle picks from `records`. Returns how many match. */
export async function checkAgainstScan(t, source, records, query) {
  const collection = collectionOf(source, query.collection)
  const matches = idsOf({ records: records.filter(record => oracleMatches(query.filter, record.parse(), collection)) })
  const rest = matches.filter(id => query.after === undefined || byId(id, query.after) > 0)
  const page = await source.query(query)
  const isOrdered = page.more || query.after !== undefined
  // A later page is counted only where that is cheap.
  const isCounted = (query.count !== false && query.after === undefined) || page.matched !== undefined
  t.deepEqual(
    { ids: isOrdered ? page.records.map(({ id }) => id) : idsOf(page), more: page.more, matched: page.matched },
    {
      ids: rest.slice(0, query.limit),
      more: rest.length > query.limit,
      matched: isCounted ? matches.length : undefined
    },
    stringifyJson(query)
  )
  return matches.length
}
