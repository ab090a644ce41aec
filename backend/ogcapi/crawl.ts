import type { Feature, FeatureId } from '../../model/feature/feature.js'
import { type Box, WORLD, boxIntersection, boxUnion, envelopeOf } from '../../model/geometry/box.js'
import { DiscoError } from '../../runtime/errors.js'
import { StatusError } from './client.js'
import type { Items, ItemsPage } from './items.js'
import { BrokenKeyset, isIntegerId, keysetParameters } from './keyset.js'

export const PAGE_SIZE = 1000
/** The limits on what one query may read from the service. */
const MAX_FEATURES_READ = 500_000
const MAX_REQUESTS = 5000
const MAX_EMPTY_PAGES = 32
/** A box is sent with seven decimals, widened by this margin. One that is nearly as small is not split further. */
const MARGIN_DEGREES = 1e-7
const LEAST_SPLIT_DEGREES = 1e-6

/** What has been seen of how a collection pages. */
export interface Paging {
  /** The `limit` to ask for. */
  limit: number
  /** The longest page so far. The service's cap on a page is at least this, so a shorter page was not cut by it. */
  longestPage: number
  /** False if `numberMatched` was seen to count only the page. */
  isCountTrusted: boolean
}

/** No way of paging could show that every feature was read. */
export class IncompleteCrawl extends DiscoError {}

/** What one request gave. */
export interface Batch {
  /** Those that the crawl has not given before. */
  features: Feature[]
  url: URL
  /** Of the whole page. */
  lastId: FeatureId | undefined
  /** The page's `numberMatched`, if that can be trusted, and how many pages so many features take. */
  matched: number | undefined
  pagesInAll: number | undefined
  /** Whether the page looks as if more follow. */
  hasNext: boolean
}

/** One pass through the pages of one request. */
interface Pass {
  ids: Set<string>
  envelope: Box | null
  /** The highest `numberMatched`: under writes, a row can slip between two pages. */
  matched: number | undefined
  hasRepeats: boolean
}

/**
 * Reads every feature that an OGC API has for a request, in the service's own order, or fails. A missing `next` link
 * does not prove that nothing is left. A pass is complete when it holds `numberMatched` different features or, where
 * that is not given, ends on a short page with none repeated. An incomplete pass goes on by `offset`, and if that fails
 * too, the box is split.
 */
export class Crawl {
  private readonly seen = new Set<string>()
  private requests = 0

  /** A crawl may be suspended between queries, so it asks for the signal anew for each request. */
  constructor(
    private readonly items: Items,
    private readonly paging: Paging,
    private readonly signal: () => AbortSignal
  ) {}

  /** Fails at once if a batch shows that reading to the end would pass the limit. */
  checkSize({ matched = 0 }: Batch): void {
    if (matched > MAX_FEATURES_READ) throw this.tooLarge(MAX_FEATURES_READ, 'features')
  }

  /**
   * Reads in the order of `key`, which holds the id. Each request starts after the last id seen, so no write can shift
   * a row past it. The first asks for `wanted` features, and later ones for more.
   */
  async *readAfter(
    parameters: Record<string, string>,
    box: Box | null,
    key: string,
    after: number | bigint | undefined,
    wanted: number
  ): AsyncGenerator<Batch> {
    for (let limit = wanted; ; limit *= 8) {
      limit = Math.min(limit, this.paging.limit)
      const url = this.items.url({
        ...keysetParameters(parameters, key, after),
        ...(box !== null && { bbox: bboxText(box) }),
        limit: String(limit)
      })
      const page = await this.fetch(url)
      for (const { id } of page.features) {
        if (!isIntegerId(id) || (after !== undefined && id <= after)) throw new BrokenKeyset()
        after = id
      }
      const { length } = page.features
      if (length === 0 && (page.next !== undefined || (page.matched ?? 0) > 0)) throw new BrokenKeyset()
      const batch = this.batchOf(url, page, page.features)
      yield batch
      const isShort = length < Math.min(limit, this.paging.longestPage)
      if (length === 0 || (isShort && page.next === undefined && (batch.matched ?? 0) <= length)) return
    }
  }

  async *read(parameters: Record<string, string>, box: Box | null): AsyncGenerator<Batch> {
    const request = { ...parameters, ...(box !== null && { bbox: bboxText(box) }), limit: String(this.paging.limit) }
    let { pass, isComplete } = yield* this.pass(request)
    // A write during the pass is the likeliest cause of a shortfall, and may not recur.
    if (!isComplete && pass.matched !== undefined && pass.ids.size > this.paging.longestPage)
      ({ pass, isComplete } = yield* this.pass(request))
    if (isComplete) return
    const seenBefore = this.seen.size
    // No box finds a feature without a geometry, so splitting can confirm an answer that has no box, but not complete
    // it.
    if (box === null && pass.matched !== undefined) throw this.incomplete()
    const halves = halvesOf(box ?? WORLD, pass.envelope)
    if (halves === undefined) throw this.incomplete()
    for (const half of halves) yield* this.read(parameters, half)
    if (box === null && this.seen.size > seenBefore) throw this.incomplete()
  }

  private async *pass(request: Record<string, string>): AsyncGenerator<Batch, { pass: Pass; isComplete: boolean }> {
    const pass: Pass = { ids: new Set(), envelope: null, matched: undefined, hasRepeats: false }
    let url = this.items.url(request)
    let page = await this.fetch(url)
    let added = yield* this.absorb(pass, url, page, 0)
    let last = page.features.at(-1)
    let emptyPages = 0
    // Follow the links. An empty page may have more behind it, unless it links to itself. A page that holds only
    // features already seen means that the links loop.
    while (
      page.next instanceof URL &&
      (added > 0 || (page.features.length === 0 && page.next.href !== url.href && !this.isCounted(pass)))
    ) {
      emptyPages = added > 0 ? 0 : emptyPages + 1
      if (emptyPages > MAX_EMPTY_PAGES) throw this.endless()
      url = page.next
      page = await this.fetch(url)
      added = yield* this.absorb(pass, url, page, 0)
      last = page.features.at(-1) ?? last
    }
    while (!this.isProven(pass, page)) {
      if (last === undefined || pass.hasRepeats) return { pass, isComplete: false }
      // Asking for the last feature again shows that the offset is neither ignored nor clamped, and that no row has
      // moved.
      const overlap = this.paging.longestPage > 1 ? 1 : 0
      url = this.items.url({ ...request, offset: String(pass.ids.size - overlap) })
      const following = await this.fetchUnlessRefused(url)
      if (following === undefined || (overlap === 1 && following.features.at(0)?.id !== last.id))
        return { pass, isComplete: false }
      page = following
      if ((yield* this.absorb(pass, url, page, overlap)) === 0) return { pass, isComplete: this.isProven(pass, page) }
      last = page.features.at(-1)
    }
    return { pass, isComplete: true }
  }

  private isCounted({ ids, matched }: Pass): boolean {
    return matched !== undefined && ids.size >= matched
  }

  private isProven(pass: Pass, { features, next }: ItemsPage): boolean {
    if (pass.matched !== undefined) return this.isCounted(pass)
    return (
      !pass.hasRepeats &&
      (features.length === 0 ? next !== 'elsewhere' : next === undefined && features.length < this.paging.longestPage)
    )
  }

  /** Returns how many of the page's features were new to the pass. */
  private *absorb(pass: Pass, url: URL, page: ItemsPage, overlap: number): Generator<Batch, number> {
    const { features, matched } = page
    const before = pass.ids.size
    const fresh: Feature[] = []
    for (const feature of features) {
      const id = String(feature.id)
      const envelope = envelopeOf(feature.geometry)
      if (envelope !== null) pass.envelope = boxUnion(pass.envelope ?? envelope, envelope)
      pass.ids.add(id)
      if (!this.seen.has(id)) fresh.push(feature)
      this.seen.add(id)
    }
    const added = pass.ids.size - before
    if (added < features.length - overlap) pass.hasRepeats = true
    if (matched !== undefined && this.paging.isCountTrusted) pass.matched = Math.max(pass.matched ?? 0, matched)
    if (this.seen.size > MAX_FEATURES_READ) throw this.tooLarge(MAX_FEATURES_READ, 'features')
    this.paging.longestPage = Math.max(this.paging.longestPage, features.length)
    yield this.batchOf(url, page, fresh)
    return added
  }

  private batchOf(url: URL, page: ItemsPage, features: Feature[]): Batch {
    const { isCountTrusted, longestPage } = this.paging
    const matched = isCountTrusted ? page.matched : undefined
    return {
      features,
      url,
      lastId: page.features.at(-1)?.id,
      matched,
      pagesInAll: matched === undefined ? undefined : Math.ceil(matched / Math.max(1, longestPage)),
      hasNext: page.next !== undefined || page.features.length >= Math.max(1, longestPage)
    }
  }

  private async fetch(url: URL): Promise<ItemsPage> {
    if (++this.requests > MAX_REQUESTS) throw this.tooLarge(MAX_REQUESTS, 'pages')
    return await this.items.page(url, this.signal())
  }

  private async fetchUnlessRefused(url: URL): Promise<ItemsPage | undefined> {
    try {
      return await this.fetch(url)
    } catch (error) {
      if (isRefusal(error)) return undefined
      throw error
    }
  }

  private incomplete(): DiscoError {
    return new IncompleteCrawl(
      'unavailable',
      `${this.items.client.name} may have cut its answer for "${this.items.id}" short, and offers no way ` +
        'to the rest: it needs next links to its own origin, a working offset, or a higher limit'
    )
  }

  private endless(): DiscoError {
    this.items.client.limits.reached('upstream.emptyPages')
    return new DiscoError(
      'unavailable',
      `${this.items.client.name} sent ${MAX_EMPTY_PAGES} empty pages of "${this.items.id}" in a row, ` +
        'each with a next link: it needs to end its links, or to send numberMatched'
    )
  }

  private tooLarge(limit: number, unit: 'features' | 'pages'): DiscoError {
    this.items.client.limits.reached(`upstream.${unit}`)
    return new DiscoError(
      'too-large',
      `the query needs more than ${limit} ${unit} from ${this.items.client.name}: narrow it with a bbox`
    )
  }
}

/**
 * Splits a box at the middle of the features found so far, which reaches a dense spot faster than halving the box.
 * `undefined` if they lie on one spot.
 */
export function halvesOf(box: Box, found: Box | null): Box[] | undefined {
  const [west, south, east, north] = (found && boxIntersection(box, found)) ?? box
  if (Math.max(east - west, north - south) < LEAST_SPLIT_DEGREES) return undefined
  const [x, y] = [(west + east) / 2, (south + north) / 2]
  return east - west >= north - south
    ? [
        [box[0], box[1], x, box[3]],
        [x, box[1], box[2], box[3]]
      ]
    : [
        [box[0], box[1], box[2], y],
        [box[0], y, box[2], box[3]]
      ]
}

/** Whether the service rejected a request's parameters. */
export function isRefusal(error: unknown): boolean {
  return error instanceof StatusError && [400, 414, 422, 501].includes(error.status)
}

function bboxText(box: Box): string {
  return box
    .map((edge, side) => {
      const moved =
        side < 2 ? Math.max(WORLD[side], edge - MARGIN_DEGREES) : Math.min(WORLD[side], edge + MARGIN_DEGREES)
      return moved.toFixed(7)
    })
    .join(',')
}
