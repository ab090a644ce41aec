import { Runs } from '../feature/pack.js'
import type { FeatureRecord } from '../feature/record.js'

/** A page, or something that holds one. */
interface Holder {
  records: FeatureRecord[]
}

/** Runs that can make their records. */
export interface LazyRecords {
  runs: Runs
  records: () => FeatureRecord[]
}

const FOUND = Symbol('found')
const RECORDS = {
  enumerable: true,
  get(this: { [FOUND]: LazyRecords }) {
    return this[FOUND].records()
  }
}

/**
 * Gives the fields `records` that are made only if they are read: making them would be a quarter of a large hit's work.
 * A copy of the result has the records and not the runs, so it may be given other records.
 */
export function withLazyRecords<Fields extends object>(fields: Fields, found: LazyRecords): Fields & Holder {
  return Object.defineProperty(Object.defineProperty(fields, FOUND, { value: found }), 'records', RECORDS) as Fields &
    Holder
}

/** Gives the fields another page's records, without making them. */
export function withRecordsOf<Fields extends object>(
  fields: Fields,
  page: Holder & { [FOUND]?: LazyRecords }
): Fields & Holder {
  return page[FOUND] === undefined ? { ...fields, records: page.records } : withLazyRecords(fields, page[FOUND])
}

export function runsOf(page: Holder & { [FOUND]?: LazyRecords }): Runs {
  return page[FOUND]?.runs ?? new Runs().addRecords(page.records)
}

export function countOf(page: Holder & { [FOUND]?: LazyRecords }): number {
  return page[FOUND]?.runs.count ?? page.records.length
}
