import type { Feature } from '../../model/feature/feature.js'
import {
  type FeatureRecord,
  type RecordParts,
  packRecords,
  partsOf,
  totalByteLength
} from '../../model/feature/record.js'
import { TypeHierarchy } from '../../model/feature/type-hierarchy.js'
import { filterInTurns } from '../../model/filter/deferral.js'
import { compileFilter } from '../../model/filter/evaluate.js'
import { type Expression, TRUE } from '../../model/filter/expression.js'
import { encodeExpression } from '../../model/filter/expression-codec.js'
import { type Term, termsOf } from '../../model/filter/terms.js'
import { type Box, WORLD, boxContains, boxUnion } from '../../model/geometry/box.js'
import { relates } from '../../model/geometry/relate.js'
import { pageOf } from '../../model/query/page.js'
import type { NearestQuery, Page, Query } from '../../model/query/source.js'
import { Job } from '../../runtime/job.js'
import type { Log } from '../../runtime/log.js'
import { systemClock } from '../../runtime/system-clock.js'
import { coverOf } from './cover.js'
import { type Batch, Crawl, isRefusal } from './crawl.js'
import type { Description } from './describe.js'
import type { Items } from './items.js'
import { BrokenKeyset, isIntegerId } from './keyset.js'
import { type ListingReader, Listings } from './listing.js'
import { searchNearest } from './nearest-search.js'
import { type Capabilities, type PushdownContext, pushdownParameters } from './pushdown.js'

/** Each box costs a request, so a region of more is read as one box round them all. */
const MAX_BOXES = 16
/** A box that takes more requests than this gives way to a cover of smaller ones, if there is one. */
const REQUESTS_BEFORE_COVER = 4

/** Picks the matches among some features. */
type Selector = (features: Feature[], signal: AbortSignal) => Promise<FeatureRecord[]>

interface Request {
  parameters: Record<string, string>
  box: Box | null
}

/**
 * Answers queries on one collection of an OGC API. The service selects candidates, and `compileFilter` decides which of
 * them match.
 */
export class CollectionReader {
  private readonly pushdown: PushdownContext
  private readonly listings: Listings

  constructor(
    private readonly items: Items,
    readonly description: Description,
    capabilities: Capabilities,
    private readonly log: Log
  ) {
    const {
      collection: { typeProperty, typeParents },
      queryables
    } = description
    const visible = new Map([...queryables].filter(([name]) => !items.settings.hidden?.includes(name)))
    this.pushdown = { capabilities, queryables: visible, typeProperty, hierarchy: new TypeHierarchy(typeParents) }
    this.listings = new Listings(items.client.limits)
  }

  async query(query: Query, signal: AbortSignal): Promise<Page> {
    const { count, filter } = query
    const terms = termsOf(filter, this.pushdown.hierarchy)
    const select = this.selectorOf(filter)
    const { key } = this.description
    // Cells are paged in id order, and any page of a query with a region may come from them.
    const isListed = key === undefined && query.maxBytes === undefined && terms.some(({ region }) => region === null)
    const { matched, ...page } = isListed
      ? await this.listings.page(query, encodeExpression(filter), this.listingReader(terms, select), signal)
      : ((await this.byKey(query, terms, select, signal)) ?? (await this.byCrawl(query, terms, select, signal)))
    return count === false || matched === undefined ? page : { ...page, matched }
  }

  nearest(query: NearestQuery, signal: AbortSignal): Promise<FeatureRecord[]> {
    const select = this.selectorOf(query.filter)
    const terms = termsOf(query.filter, this.pushdown.hierarchy)
    if (terms.length === 0) return Promise.resolve([])
    const parameters = terms.length === 1 ? pushdownParameters(terms[0], this.pushdown) : {}
    const crawl = this.newCrawl(() => signal)
    return searchNearest(
      query,
      box => this.read(crawl, { parameters, box }),
      features => select(features, signal),
      new Job(systemClock, { signal })
    )
  }

  async feature(id: string, signal: AbortSignal): Promise<FeatureRecord | undefined> {
    const found = await this.find(id, signal)
    return found && packRecords([this.partsOf(found)])[0]
  }

  private async find(id: string, signal: AbortSignal): Promise<Feature | undefined> {
    const { settings, hasDigestIds } = this.items
    // In a URL, "", "." and ".." would name another resource, and half a surrogate pair cannot be encoded.
    if (settings.id === undefined && !hasDigestIds && !/^\.{0,2}$|\p{Surrogate}/u.test(id)) {
      const item = await this.items.one(id, signal)
      if (item !== 'unnamed') return item
    }
    const crawl = this.newCrawl(() => signal)
    for await (const batch of this.readAll(crawl, termsOf(this.mayHaveId(id), this.pushdown.hierarchy))) {
      const found = batch.features.find(each => String(each.id) === id)
      if (found !== undefined) return found
      crawl.checkSize(batch)
    }
    return undefined
  }

  /** The service may use any order, so the lowest ids are known only when every candidate has been read. */
  private async byCrawl(query: Query, terms: Term[], select: Selector, signal: AbortSignal): Promise<Page> {
    const { after, limit, maxBytes = Infinity } = query
    const crawl = this.newCrawl(() => signal)
    let kept: FeatureRecord[] = []
    let matched = 0
    for await (const batch of this.readAll(crawl, terms)) {
      const found = await select(batch.features, signal)
      matched += found.length
      kept = kept.concat(found)
      if (kept.length > 2 * (limit + 1)) kept = packRecords(pageOf(kept, { after, limit: limit + 1 }).records)
      if (totalByteLength(kept) > maxBytes) {
        const { records } = pageOf(kept, query)
        if (totalByteLength(records) > maxBytes) return { records: within(records, maxBytes), more: true }
      }
      crawl.checkSize(batch)
    }
    return { ...pageOf(kept, query), matched }
  }

  /** Reads only as far as the page needs. `undefined` if the service cannot be relied on for that. */
  private async byKey(query: Query, terms: Term[], select: Selector, signal: AbortSignal): Promise<Page | undefined> {
    const { key } = this.description
    const { after, limit, maxBytes } = query
    if (key === undefined || maxBytes !== undefined || (after !== undefined && !isIntegerId(after))) return undefined
    const crawl = this.newCrawl(() => signal)
    const kept = new Map<Feature['id'], FeatureRecord>()
    let matched: number | undefined
    try {
      const requests = this.requestsFor(terms)
      const coverable = terms.length === 1 ? requests.length : 0
      for (const [index, { parameters, box }] of requests.entries()) {
        let found = 0
        let batches = 0
        for await (const batch of crawl.readAfter(parameters, box, key, after, limit + 1)) {
          if (after === undefined && matchesAll(terms)) matched ??= batch.matched
          for (const record of await select(batch.features, signal)) {
            kept.set(record.id, record)
            found++
          }
          if (found > limit) break
          const mayCover = ++batches === REQUESTS_BEFORE_COVER && index < coverable && box !== null
          const cover = mayCover ? coverOf(terms[0], box, this.pushdown.hierarchy) : undefined
          if (cover === undefined) continue
          requests.push(...cover.map(part => ({ parameters, box: part })))
          break
        }
      }
    } catch (error) {
      if (error instanceof BrokenKeyset || isRefusal(error)) return undefined
      throw error
    }
    const page = pageOf([...kept.values()], query)
    return { ...page, matched: after === undefined && !page.more ? page.records.length : matched }
  }

  private listingReader(terms: Term[], matches: Selector): ListingReader {
    return {
      crawl: signal => this.readAll(this.newCrawl(signal), terms),
      again: async (url, signal) => {
        const { features } = await this.items.page(url, signal)
        return { features, lastId: features.at(-1)?.id }
      },
      matches,
      one: async (id, signal) => {
        const found = await this.find(id, signal)
        return found && (await matches([found], signal)).at(0)
      },
      exactCount: ({ matched }) => (matchesAll(terms) ? matched : undefined)
    }
  }

  private mayHaveId(id: string): Expression {
    const name = this.items.settings.id
    if (name === undefined) return TRUE
    const value = this.pushdown.queryables.get(name) === 'integer' ? Number(id) : id
    return { op: 'compare', comparison: '=', left: { kind: 'property', name }, right: { kind: 'literal', value } }
  }

  private partsOf(feature: Feature): RecordParts {
    return partsOf({ ...feature, properties: this.items.visible(feature.properties) }, this.pushdown.typeProperty)
  }

  private selectorOf(filter: Expression): Selector {
    const matches = compileFilter(filter, this.description.collection, relates, { mayDefer: true })
    return async (features, signal) => {
      const job = new Job(systemClock, { signal })
      const parts = []
      for (const feature of features) {
        if (job.isDue) await job.pause()
        parts.push(this.partsOf(feature))
      }
      const found = await filterInTurns(packRecords(parts), matches, job)
      // Copy the matches, since a record would keep its whole page in memory.
      return found.length < parts.length ? packRecords(found) : found
    }
  }

  private newCrawl(signal: () => AbortSignal): Crawl {
    return new Crawl(this.items, this.description.paging, signal)
  }

  /** Every candidate, once. A box that proves crowded gives way to smaller ones that follow the literal in it. */
  private async *readAll(crawl: Crawl, terms: Term[]): AsyncGenerator<Batch> {
    for (const request of this.requestsFor(terms)) {
      let cover: Box[] | undefined
      let mayCover = terms.length === 1 && request.box !== null
      let requests = 0
      for await (const batch of this.read(crawl, request)) {
        if (mayCover && (batch.pagesInAll ?? ++requests) > REQUESTS_BEFORE_COVER) {
          mayCover = false
          cover = coverOf(terms[0], request.box!, this.pushdown.hierarchy)
        }
        // The count of a box that is given up says nothing of how much will be read.
        yield cover === undefined ? batch : { ...batch, matched: undefined }
        if (cover !== undefined) break
      }
      for (const box of cover ?? []) yield* this.read(crawl, { ...request, box })
    }
  }

  private async *read(crawl: Crawl, { parameters, box }: Request): AsyncGenerator<Batch> {
    try {
      yield* crawl.read(parameters, box)
    } catch (error) {
      if (!isRefusal(error) || Object.keys(parameters).length === 0) throw error
      this.log.debug(
        { collection: this.items.id },
        'the upstream refused a filter that it claims to support; asking without it'
      )
      yield* crawl.read({}, box)
    }
  }

  /** Requests that together find every match, leaving out any that another one covers. */
  private requestsFor(terms: readonly Term[]): Request[] {
    let requests: Request[] = []
    for (const term of terms) {
      const parameters = pushdownParameters(term, this.pushdown)
      const boxes =
        term.region === null ? [null] : term.region.length > MAX_BOXES ? [term.region.reduce(boxUnion)] : term.region
      for (const box of boxes) {
        // Services refuse a box that leaves the world.
        const request = { parameters, box: box !== null && boxContains(WORLD, box) ? box : null }
        if (!requests.some(other => covers(other, request)))
          requests = [...requests.filter(other => !covers(request, other)), request]
      }
    }
    return requests
  }
}

/** Only then is the service's `numberMatched` sure to count the matches, and not the candidates. */
function matchesAll(terms: readonly Term[]): boolean {
  return terms.length === 1 && terms[0].region === null && terms[0].types === 'all' && terms[0].residual === TRUE
}

/** The first records, up to the one that passes `maxBytes`. */
function within(records: readonly FeatureRecord[], maxBytes: number): FeatureRecord[] {
  let bytes = 0
  return records.slice(0, records.findIndex(record => (bytes += record.byteLength) > maxBytes) + 1)
}

function covers(outer: Request, inner: Request): boolean {
  return (
    Object.entries(outer.parameters).every(([name, value]) => inner.parameters[name] === value) &&
    (outer.box === null || (inner.box !== null && boxContains(outer.box, inner.box)))
  )
}
