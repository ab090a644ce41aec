/** The SDK's public types. docs/guides/sdk.md is the guide. */
import type * as GeoJson from 'geojson'
import type { Write } from '../model/change/write.js'
import type { Collection } from '../model/feature/collection.js'
import type { Box, Point } from '../model/geometry/box.js'
import type { Plan } from '../model/query/plan.js'
import type { DiscoError } from '../runtime/errors.js'

/** A connection to DiSCO with a cache of its own, made by `connect`. Every failure but an abort is a `DiscoError`. */
export interface Client {
  /** Finds the features that meet every condition. It answers from the client's cache where it can, also offline. */
  query: <Properties = AnyProperties>(collection: string, query?: Query) => Promise<Answer<Properties>>
  /**
   * Reports a query's matches, and then each feature that enters, changes or leaves, until the watch is closed. It does
   * not throw: failures go to the `error` handler.
   */
  watch: <Properties = AnyProperties>(
    collection: string,
    query: WatchQuery,
    handlers: WatchHandlers<Properties>
  ) => Watch<Properties>
  /**
   * Commits one write, or a list as one transaction, after any writes that are already queued.
   *
   * If no peer can be reached, the call resolves with `isCommitted: false`. The writes are then stored and sent later,
   * and `onQueuedWrite` gets the outcome. The signal cancels only writes that have not been sent.
   */
  write: (writes: Write | readonly Write[], options?: Abortable) => Promise<WriteReceipt>
  /** The collections that the peers serve, as of the last connection. */
  collections: (options?: Abortable) => Promise<CollectionInfo[]>
  /** The boxes of the collection's cached cells. A cell may be cached for only some feature types. */
  cachedCells: (collection: string) => Box[]
  /** The current state of the connection, the storage, the write queue and the cache. */
  readonly status: Status
  /**
   * Tries to connect now if offline, and checks that the peer still answers if online. Call it when the app wakes or
   * finds a network. In a browser the client does so by itself.
   */
  reconnect: () => void
  /** Saves the cache, closes all watches and disconnects. Queued writes stay in storage for the next run. */
  close: () => Promise<void>
}

export interface ClientOptions {
  /** The peers' read token, or their write token, which also allows reading. */
  token?: string
  /** Where the cache and queued writes are saved. By default IndexedDB, if there is one. `null` for memory only. */
  storage?: Storage | null
  /** The capacity of the client's cache. 16 MiB by default. */
  cacheBytes?: number
  /**
   * The staleness bound. The peer pushes changes as they happen, but a cache that has not heard from it for this long
   * checks with it before answering. 30,000 by default.
   */
  maxStalenessMs?: number
  /** How long a peer may stay silent before the next one is tried. 10,000 by default. */
  timeoutMs?: number
  /** Called whenever the connection, the storage or the number of queued writes changes. */
  onStatus?: (status: Status) => void
  /** Called when a write that was queued, in this run of the app or an earlier one, is committed or rejected. */
  onQueuedWrite?: (outcome: WriteOutcome) => void
  /** A WebSocket class to use in place of the platform's, or of `ws` under Node. */
  WebSocket?: new (url: string) => unknown
}

export interface Abortable {
  /** Aborting it makes the call reject with the signal's reason, or closes the watch. */
  signal?: AbortSignal
}

/** Conditions that a feature must all meet. Coordinates are longitude, then latitude. */
export interface Conditions {
  /** West, south, east, north. The box crosses the antimeridian if west is greater than east. */
  bbox?: Box
  /** The centre for `radiusMeters` and `nearest`. */
  near?: Point
  /** Only features within this distance of `near`. */
  radiusMeters?: number
  /** Only features that intersect this polygon or other geometry. */
  intersects?: GeoJson.Geometry
  /** Only features of one of these types, or of a subtype. */
  types?: readonly string[]
  /** A filter in CQL2 text, such as `levels > 2`. */
  filter?: string
}

/**
 * Where a query is evaluated.
 *
 * - `cells`: in the client. It fetches the grid cells that the query touches, and caches them for later queries.
 * - `ship`: at the peer. The client caches nothing.
 * - `auto`: whichever is expected to cost less.
 *
 * A query that the client cannot evaluate is shipped, whatever the strategy.
 */
export type Strategy = 'auto' | 'cells' | 'ship'

export interface Query extends Conditions, Abortable {
  /** Returns only this many features: those nearest to `near`, nearest first. */
  nearest?: number
  /** The most features in one page. 10,000 by default and at most. */
  limit?: number
  /** To get the following page, pass the `next` of the previous answer. */
  after?: string
  /** The query fails unless its answer reflects every change older than this. 0 demands all changes so far. */
  maxAgeMs?: number
  /** If the data cannot be reached, answers from what is cached and lists the `missing` regions, instead of failing. */
  allowPartial?: boolean
  /** `auto` by default. */
  strategy?: Strategy
  /**
   * Ships the query, and returns the peers' plan in `trace.shipped.plan`. With `nearest`, it is the plan of the
   * search's last step.
   */
  explain?: boolean
}

/** A feature's properties, where the app gives no type for them. Integers past 2^53 are `bigint`. */
export type AnyProperties = Record<string, unknown>

export interface Feature<Properties = AnyProperties> extends GeoJson.Feature<GeoJson.Geometry | null, Properties> {
  id: string | number
  /** Changes whenever the feature does. Pass it in a write's `ifVersions` to write only if the feature is unchanged. */
  version: string
}

/** One page of a query's matches, as a GeoJSON FeatureCollection. */
export interface Answer<Properties = AnyProperties> {
  type: 'FeatureCollection'
  features: Array<Feature<Properties>>
  /** The number of matches on all pages, if they were counted. */
  numberMatched?: number
  /** Set if there are further pages. Pass it as `after`. */
  next?: string
  /** False if features may be left out because some regions are `missing`. */
  isComplete: boolean
  /** The regions for which there is no data. Empty unless the query has `allowPartial`. */
  missing: Box[]
  /** The answer reflects every change older than this. */
  ageMs: number
  /** True if the answer is older than the staleness bound, because the data could not be reached. */
  isStale: boolean
  trace: Trace
}

/** Where an answer came from. */
export interface Trace {
  /** The cells that were already in the client's cache. */
  probe: Box[]
  /** The cells that were not. They were fetched, unless the answer lists them as `missing`. */
  remainder: Box[]
  /** Set if the peer evaluated the query: whether the peers' caches had it and, with `explain`, their plan. */
  shipped?: { cache: 'hit' | 'partial' | 'miss' | 'bypass'; plan?: Plan }
}

export interface WatchQuery extends Conditions, Abortable {
  strategy?: Strategy
  /**
   * A deadline for each event, counted from when the change reaches the client's peer. With it, the peer evaluates the
   * watch, and schedules its events by their deadlines.
   */
  withinMs?: number
}

/** For each feature, `enter` and `leave` strictly alternate, even across a move or a lost connection. */
export interface WatchHandlers<Properties = AnyProperties> {
  /** A feature matches, and did not before. The first matches are reported this way too. */
  enter?: (feature: Feature<Properties>) => void
  /** A feature has changed, and still matches. */
  update?: (feature: Feature<Properties>) => void
  /** A feature no longer matches, or was deleted. The handler gets it as it was last reported. */
  leave?: (feature: Feature<Properties>) => void
  /**
   * All current matches have been reported. Called at the start, after each move, and after catching up from an outage,
   * but never while a region is `missing`.
   */
  ready?: (state: { isStale: boolean }) => void
  /**
   * The query is invalid or too large, or the peer refused the client. A lost connection is not an error.
   * `console.error` by default.
   */
  error?: (error: DiscoError) => void
}

export interface Watch<Properties = AnyProperties> {
  /** The current matches: the features that have entered and not left. */
  readonly features: Array<Feature<Properties>>
  /** Regions of the query for which there is no data yet. */
  readonly missing: Box[]
  /** Replaces the given conditions and keeps the others; `undefined` removes one. Only the difference is reported. */
  move: (conditions: Conditions) => void
  close: () => void
}

export interface WriteReceipt {
  /** Identifies this call's writes. If they were queued, their `WriteOutcome` has the same key. */
  key: string
  /** False if the writes are queued or, in a `WriteOutcome`, were rejected. */
  isCommitted: boolean
  /** Once committed, the resulting feature of each write, or `null` for a deletion. */
  features: Array<Feature | null>
}

/** How queued writes ended, as passed to `onQueuedWrite`. */
export interface WriteOutcome extends WriteReceipt {
  writes: readonly Write[]
  /** Why nothing was written. A conflict has the kind `changed` or `conflict`. */
  error?: DiscoError
}

export type CollectionInfo = Omit<Collection, 'sample'>

export interface Status {
  /** `connecting` at first and during a failover, when calls wait; `offline` once every peer has failed. */
  connection: 'connecting' | 'online' | 'offline' | 'closed'
  /** The URL of the peer, while online. */
  peer?: string
  /** Why no peer can be used, while offline. */
  connectionError?: DiscoError
  /**
   * False if there is no storage, the last attempt to save failed, or a queued write is not saved. What is only in
   * memory is lost when the app ends.
   */
  isPersistent: boolean
  /** Set if the storage was found full or damaged, or could not be opened. */
  storageError?: DiscoError
  /** The number of `write` calls that are not yet committed or rejected. */
  queuedWrites: number
  cache: { bytes: number; cells: number; features: number }
}

/**
 * A durable key-value store, for one data set. Each function may be synchronous or return a promise. `set` and `delete`
 * must finish only once the change is durable, and must fail if it cannot be made.
 */
export interface Storage {
  keys: () => NowOrLater<string[]>
  get: (key: string) => NowOrLater<Uint8Array | ArrayBuffer | null | undefined>
  set: (key: string, bytes: Uint8Array) => unknown
  delete: (key: string) => unknown
}

type NowOrLater<Value> = Value | Promise<Value>
