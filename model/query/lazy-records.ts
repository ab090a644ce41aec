import { Runs } from '../feature/pack.js'
import type { FeatureRecord } from '../feature/record.js'

/** A page, or something that holds one. */
interface Holder {
  records: FeatureRecord[]
}

/** Matches as runs in packs, with a function that makes their record objects. */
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
 * Adds a `records` getter to `fields`, so that record objects are made only if they are read. Making them would be a
 * quarter of a large hit's work. A spread copy of the result has plain records and no runs, so its records can safely
 * be replaced.
 */
export function withLazyRecords<Fields extends object>(fields: Fields, found: LazyRecords): Fields & Holder {
  return Object.defineProperty(Object.defineProperty(fields, FOUND, { value: found }), 'records', RECORDS) as Fields &
    Holder
}

/** Adds another page's records to `fields`, and keeps them lazy if they are. */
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
