import type { ChangeLog } from '../change/change.js'
import type { WriteBatch, WriteResult } from '../change/write.js'
import type { Catalog, Collection, Statistics } from '../feature/collection.js'
import type { FeatureId } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'
import type { Expression } from '../filter/expression.js'
import type { Box, Point } from '../geometry/box.js'
import type { Freshness } from './freshness.js'
import type { Plan } from './plan.js'

export interface Query {
  collection: string
  filter: Expression
  limit: number
  /** Only ids after this one, in the order of `compareIds`. */
  after?: FeatureId
  /** False when the caller has no use for `Page.matched`. */
  count?: boolean
  /**
   * Makes the page the `limit` matches that are nearest, in order of distance and then of id, with no `more`. It does
   * not go with `after`. A back end is never given this, but asked through `Source.nearest`.
   */
  nearest?: Circle
  /**
   * A back end ends the page early, with `more`, once its records take more bytes than this, and reads little further.
   * The page has at least one record all the same, and they need not be those with the lowest ids.
   */
  maxBytes?: number
  /** The cache fetches no coarser cells than the query's own, which would bring it the changes of a wider area. */
  keepsLevel?: boolean
  /** A back end is always fresh, and ignores this. */
  freshness?: Freshness
  /** When the answer is due, on this peer's clock. A back end only orders its queue by it. */
  deadlineMs?: number
  /**
   * Aborts once nobody waits for the answer. A back end drops the query if it is still queued, and finishes it if not.
   */
  unwanted?: AbortSignal
  /**
   * At the deadline, or if the source is unavailable, return what there is and list the rest in `Answer.missing`. A
   * back end ignores this.
   */
  allowPartial?: boolean
  /** Asks for `Answer.plan`. A back end ignores this. */
  explain?: boolean
}

export interface FeatureQuery extends Pick<Query, 'collection' | 'freshness'> {
  /** The feature's `String(id)`. */
  id: string
}

export interface Circle {
  center: Point
  radiusMeters: number
}

export interface NearestQuery {
  collection: Collection
  filter: Expression
  center: Point
  count: number
  /** Nothing further away is returned. */
  radiusMeters?: number
}

export interface Page {
  /**
   * The `limit` matches with the lowest ids, each once. They are in id order when `more` or the query's `after`
   * is set, and in any order otherwise.
   */
  records: FeatureRecord[]
  /** Whether matches with higher ids remain. It is never false for a page that was cut short. */
  more: boolean
  /** All matches, whatever `after` and `limit` say. A source may leave it out where counting is expensive. */
  matched?: number
}

/** Back end, node cache and overlay all offer this `query`, so any layer can be left out. */
export interface Queryable {
  /** Exactly the features that `compileFilter` accepts, or a `DiscoError`. */
  query: (query: Query, signal?: AbortSignal) => Promise<Page>
}

/** A back end, or a way to reach one through other peers. */
export interface Source extends Queryable {
  readonly catalog: Catalog
  /** The feature whose `String(id)` is `id`. */
  feature: (collection: string, id: string, signal?: AbortSignal) => Promise<FeatureRecord | undefined>
  /**
   * Exactly what `nearest` in `nearest.ts` gives, by the back end's own index. It may resolve to `undefined` for a
   * query that the index cannot serve.
   */
  nearest?: (query: NearestQuery, signal?: AbortSignal) => Promise<FeatureRecord[] | undefined>
  /** Surveys the collection again, with work that is bounded however large it is. The catalog stays as it is. */
  statistics?: (collection: string) => Promise<Statistics>
  /** How often each of its limits was reached. */
  readonly limitsReached?: Readonly<Record<string, number>>
  /** Left out where the source can never have one. */
  readonly changes?: ChangeLog
  /**
   * Commits all the writes or none, and resolves only once they are durable. Left out unless the source was opened as
   * writable. It rejects with `unavailable` if the outcome is unknown, and says so.
   */
  write?: (batch: WriteBatch) => Promise<WriteResult>
  close: () => Promise<void>
}

/** A page from a peer, with where it came from. */
export interface Answer extends Page {
  /** It shows every change committed longer ago than this. */
  ageMs: number
  /** It is older than the staleness bound, because the source could not be reached. */
  isStale: boolean
  /** Regions whose features may be left out. Empty unless the query allowed a partial answer. */
  missing: Box[]
  trace: Trace
  plan?: Plan
}

export interface Trace {
  /** `hit`: no back-end call. `partial`: some cells were cached. `miss`: none was. `bypass`: the cache was left out. */
  cache: 'hit' | 'partial' | 'miss' | 'bypass'
  /** Of the matches, how many came from the back end and not from a cache. */
  fetched: number
  /** For each peer that answered a part, the number of hops from the entry peer to it. */
  hops: readonly number[]
}
