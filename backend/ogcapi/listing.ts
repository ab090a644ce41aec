/**
 * Pages in the service's own order, for a query that has no region and so is never answered from cells.
 *
 * A client's cursor is still the id of the last feature that it got. A `Listing` holds one crawl suspended, with the
 * ids of the matches so far, and a cursor leads back to its place in that. So the crawl's own checks hold for the whole
 * export: it gives each feature once, and ends only when it has proved that it is complete.
 */
import type { FeatureId } from '../../model/feature/feature.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import { pageOf } from '../../model/query/page.js'
import type { Page, Query } from '../../model/query/source.js'
import { DiscoError } from '../../runtime/errors.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { fingerprint } from '../fingerprint.js'
import { type Batch, IncompleteCrawl } from './crawl.js'

/** A result that takes no more requests than this is read whole, and paged in id order. */
const FEW_REQUESTS = 3
const MAX_LISTINGS = 32
const MAX_LISTED_IDS = 1_000_000

/** How a listing reads the matches of its filter. */
export interface ListingReader {
  /** A new crawl, which asks `signal` for the signal of each request. */
  crawl: (signal: () => AbortSignal) => AsyncGenerator<Batch>
  /** The page of a batch as it is now. */
  again: (url: URL, signal: AbortSignal) => Promise<Pick<Batch, 'features' | 'lastId'>>
  matches: (features: Batch['features'], signal: AbortSignal) => Promise<FeatureRecord[]>
  /** The feature with this id, if it is still there and matches. */
  one: (id: string, signal: AbortSignal) => Promise<FeatureRecord | undefined>
  /** The number of matches, if a batch's `numberMatched` is just that. */
  exactCount: (batch: Batch) => number | undefined
}

/** A place in a listing: how many matches lie before it, and a digest of their ids that ignores their order. */
interface Place {
  index: number
  digest: bigint
}

const START: Place = { index: 0, digest: 0n }

class Listing {
  /** The places at which pages have ended, by the id of their last feature. */
  readonly cursors = new Map<string, Place>()
  /** The matches so far, each with the page on which it was found. */
  readonly entries: Array<{ id: string; url: URL }> = []
  isComplete = false
  matched: number | undefined
  private readonly ids = new Set<string>()
  private batches?: AsyncGenerator<Batch>
  private latest?: Omit<Batch, 'features'>
  /** Whether the crawl began in an earlier query. */
  private isResumed = false
  private signal!: AbortSignal
  private turn: Promise<unknown> = Promise.resolve()
  /** What the query under way has read. Nothing older is served. */
  private fresh = new Map<string, FeatureRecord>()
  private readonly freshUrls = new Set<URL>()

  constructor(
    readonly filterKey: string,
    private readonly reader: ListingReader
  ) {}

  /** Runs one query's work at a time. */
  use<Result>(signal: AbortSignal, work: () => Promise<Result>): Promise<Result> {
    const result = this.turn.then(async () => {
      this.signal = signal
      this.isResumed = this.batches !== undefined
      try {
        return await work()
      } finally {
        this.fresh = new Map()
        this.freshUrls.clear()
      }
    })
    this.turn = result.catch(() => {})
    return result
  }

  /** All the matches, if a few requests find them. */
  async ifFew(): Promise<FeatureRecord[] | undefined> {
    for (let requests = 0; requests <= FEW_REQUESTS; requests++) {
      await this.advance()
      if (this.isComplete) return [...this.fresh.values()]
      if ((this.latest?.pagesInAll ?? 0) > FEW_REQUESTS) break
    }
    return undefined
  }

  /** How many matches lie up to and including this one. */
  async seek(id: string): Promise<number | undefined> {
    while (!this.ids.has(id) && !this.isComplete) {
      this.fresh.clear()
      await this.advance()
    }
    return this.ids.has(id) ? this.entries.findLastIndex(entry => entry.id === id) + 1 : undefined
  }

  /** Up to `count` matches from an index on, as they are now, each with the index after it. */
  async read(from: number, count: number): Promise<Array<{ record: FeatureRecord; end: number }>> {
    const found = []
    for (let index = from; found.length < count;) {
      if (index === this.entries.length) {
        if (this.isComplete) break
        await this.advance()
        continue
      }
      const { id, url } = this.entries[index++]
      if (!this.fresh.has(id)) await this.refresh(url)
      const record = this.fresh.get(id) ?? (await this.reader.one(id, this.signal))
      if (record !== undefined) found.push({ record, end: index })
    }
    return found
  }

  /** The place at an index, from an earlier one. */
  placeAt(index: number, earlier: Place): Place {
    let { digest } = earlier
    for (let i = earlier.index; i < index; i++) digest ^= BigInt(`0x${fingerprint(this.entries[i].id)}`)
    return { index, digest }
  }

  private async advance(): Promise<void> {
    // Rows that have shifted since the last query could make the next page skip one. Reading the latest page again
    // shows that.
    if (this.latest !== undefined) await this.refresh(this.latest.url)
    this.batches ??= this.reader.crawl(() => this.signal)
    try {
      const next = await this.batches.next()
      if (next.done === true) return void (this.isComplete = true)
      const { features, ...batch } = next.value
      const records = await this.reader.matches(features, this.signal)
      if (this.latest === undefined) this.matched = this.reader.exactCount(next.value)
      this.latest = batch
      this.freshUrls.add(batch.url)
      for (const record of records) {
        const id = String(record.id)
        if (this.ids.has(id)) continue
        this.ids.add(id)
        this.entries.push({ id, url: batch.url })
        this.fresh.set(id, record)
      }
    } catch (error) {
      // Writes between two queries can spoil a crawl's proof, where a crawl that runs without a break succeeds.
      const mayRecover = this.isResumed && error instanceof IncompleteCrawl
      this.restart()
      if (!mayRecover) throw error
    }
  }

  private async refresh(url: URL): Promise<void> {
    if (this.freshUrls.has(url)) return
    const { features, lastId } = await this.reader.again(url, this.signal)
    for (const record of await this.reader.matches(features, this.signal)) this.fresh.set(String(record.id), record)
    this.freshUrls.add(url)
    if (url === this.latest?.url && lastId !== this.latest.lastId && !this.isComplete) this.restart()
  }

  /** The next crawl starts from the first page, and adds only what the earlier ones did not find. */
  private restart(): void {
    this.batches = undefined
    this.latest = undefined
    this.isResumed = false
  }
}

/** The listings of one collection. */
export class Listings {
  /** The least recently used first. */
  private readonly listings = new Set<Listing>()

  constructor(private readonly limits: LimitCounter) {}

  async page(query: Query, filterKey: string, reader: ListingReader, signal: AbortSignal): Promise<Page> {
    const after = query.after === undefined ? undefined : String(query.after)
    const known = after === undefined ? undefined : this.holding(filterKey, after).at(-1)
    if (known !== undefined) {
      const place = known.cursors.get(after!)!
      return await known.use(signal, () => this.pageFrom(known, place, query.limit))
    }
    const listing = new Listing(filterKey, reader)
    return await listing.use(signal, async () => {
      const all = await listing.ifFew()
      if (all !== undefined) return { ...pageOf(all, query), matched: all.length }
      if (after !== undefined) return this.pageFrom(listing, await replay(listing, after, query.limit), query.limit)
      const page = await this.pageFrom(listing, START, query.limit)
      const matched = page.more ? listing.matched : page.records.length
      return matched === undefined ? page : { ...page, matched }
    })
  }

  private holding(filterKey: string, cursor: string): Listing[] {
    return [...this.listings].filter(each => each.filterKey === filterKey && each.cursors.has(cursor))
  }

  private async pageFrom(listing: Listing, from: Place, limit: number): Promise<Page> {
    const found = await listing.read(from.index, limit + 1)
    const records = found.map(({ record }) => record)
    if (found.length <= limit) return { records, more: false }
    // Another client's page may have ended on the same feature with other features before it. One cursor cannot stand
    // for both places, so this page then ends sooner.
    for (let length = limit; length > 0; length--) {
      const { record, end } = found[length - 1]
      const cursor = String(record.id)
      const place = listing.placeAt(end, from)
      const others = this.holding(listing.filterKey, cursor)
      if (others.some(({ cursors }) => cursors.get(cursor)!.digest !== place.digest)) continue
      for (const { cursors } of others) cursors.delete(cursor)
      listing.cursors.set(cursor, place)
      this.keep(listing)
      return { records: records.slice(0, length), more: true }
    }
    throw lostPlace(records[0].id)
  }

  private keep(listing: Listing): void {
    const { listings } = this
    listings.delete(listing)
    for (const each of listings) if (each.cursors.size === 0) listings.delete(each)
    let idCount = [...listings, listing].reduce((sum, { entries }) => sum + entries.length, 0)
    for (const oldest of listings) {
      if (listings.size < MAX_LISTINGS && idCount <= MAX_LISTED_IDS) break
      this.limits.reached('upstream.listings')
      listings.delete(oldest)
      idCount -= oldest.entries.length
    }
    listings.add(listing)
  }
}

/**
 * Finds the place of a cursor that another origin gave, or that has been forgotten. If its feature does not end a page
 * of this size with more to come, the order has changed since, and going on could skip or repeat features.
 */
async function replay(listing: Listing, cursor: string, limit: number): Promise<Place> {
  const index = await listing.seek(cursor)
  if (index === undefined || index % limit !== 0 || (await listing.read(index, 1)).length === 0) throw lostPlace(cursor)
  return listing.placeAt(index, START)
}

function lostPlace(id: FeatureId): DiscoError {
  return new DiscoError(
    'conflict',
    `The page after the feature ${JSON.stringify(String(id))} cannot be found: the upstream's order has changed, or ` +
      'no page of this query and limit ended there. Start again from the first page.'
  )
}
