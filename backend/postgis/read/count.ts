/** Counts a filter's matches, where that is cheap enough. */
import { filterInTurns } from '../../../model/filter/deferral.js'
import type { Matcher } from '../../../model/filter/evaluate.js'
import { isFoundByIndex } from '../catalog/key.js'
import { inSnapshot, planOf } from '../database.js'
import { ALWAYS, type Bounds, NEVER, type Sql, allOf, isExact, sql, unless } from '../sql.js'
import type { ReadContext, Scanner } from './scanner.js'

/** Counting is given up past this many candidates in SQL, or this many that must be fetched and filtered here. */
export interface CountBudget {
  rows: number
  fetchedRows: number
}

export const FIRST_PAGE_BUDGET: CountBudget = { rows: 1_000_000, fetchedRows: 20_000 }

/** However short a later page is, counting this much costs about as little as asking for it. */
const CHEAP_ROWS = 4000
const CHEAP_BYTES = 512 * 1024
/** Counting a row costs less than a quarter of sending it. */
const COUNTED_PER_SENT = 4
const SAMPLED_ROWS = 20_000
/** A sample of whole pages is uneven, so it must exceed the budget by this factor to be believed. */
const SAMPLE_MARGIN = 1.75

/**
 * What a page after the first may spend on counting: about as much as the page itself, so that an export takes linear
 * time. `undefined` if the count would go through far more rows than the page.
 */
export async function laterPageBudget(
  { run, table }: ReadContext,
  { may }: Bounds,
  limit: number,
  featureBytes: number
): Promise<CountBudget | undefined> {
  const rows = Math.min(FIRST_PAGE_BUDGET.rows, Math.max(CHEAP_ROWS, COUNTED_PER_SENT * limit))
  if (table.collection.featureCount > rows) {
    const plan = await planOf(run, sql`SELECT FROM ${table.name} t WHERE ${may}`)
    if (plan.rows > rows || plan.json.includes('"Seq Scan"')) return undefined
  }
  return { rows, fetchedRows: Math.max(limit, CHEAP_BYTES / featureBytes) }
}

/** `undefined` past the budget. */
export async function countMatches(
  context: ReadContext,
  scanner: Scanner,
  bounds: Bounds,
  matches: Matcher,
  budget: CountBudget
): Promise<number | undefined> {
  const { run, table, job } = context
  const { key } = table
  const { may, must } = bounds
  const maxRows = Math.floor(must === NEVER ? budget.fetchedRows : budget.rows)
  if (maxRows === FIRST_PAGE_BUDGET.rows && (await isFarOver(context, may, maxRows))) return undefined
  const count = async (): Promise<number | undefined> => {
    const [counts] = await run(sql`SELECT count(*), count(*) FILTER (WHERE sure),
        to_json((array_agg(key) FILTER (WHERE sure IS NOT TRUE))[1:${Math.floor(budget.fetchedRows)}::int]::text[])
      FROM (SELECT ${isExact(bounds) ? ALWAYS : must} AS sure, ${isFoundByIndex(key) ? key.text : sql`NULL::text`}
        AS key
        FROM ${table.name} t WHERE ${may} LIMIT ${maxRows + 1}) candidates`)
    const [candidates, sure] = counts.slice(0, 2).map(Number)
    if (candidates > maxRows || candidates - sure > budget.fetchedRows) return undefined
    let matched = sure
    if (candidates === sure) return matched
    // Finding the undecided rows by their keys spares testing all the others again.
    const undecided = isFoundByIndex(key) ? key.among(JSON.parse(counts[2]!) as string[]) : allOf([may, unless(must)])
    await scanner.scan(undecided, key.isEnforced !== true, async batch => {
      matched += (await filterInTurns(batch, matches, job)).length
    })
    return matched
  }
  return isExact(bounds) ? count() : inSnapshot(run, count)
}

/**
 * Whether there are clearly more rows than this, which spares counting up to it in vain. The planner's estimate may be
 * out of date, so a sample of the table has to confirm it.
 */
async function isFarOver({ run, table }: ReadContext, condition: Sql, rows: number): Promise<boolean> {
  const { featureCount } = table.collection
  if (!table.isStored || featureCount < SAMPLE_MARGIN * rows) return false
  if ((await planOf(run, sql`SELECT FROM ${table.name} t WHERE ${condition}`)).rows < rows) return false
  const share = SAMPLED_ROWS / featureCount
  const [[sampled]] = await run(
    sql`SELECT count(*) FROM ${table.name} t TABLESAMPLE SYSTEM (${100 * share}) REPEATABLE (0) WHERE ${condition}`
  )
  return Number(sampled) / share > SAMPLE_MARGIN * rows
}
