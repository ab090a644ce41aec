/** The SDK as an app sees it. docs/guides/sdk.md is the guide. */
import type * as GeoJson from 'geojson'
import type { Write } from '../model/change/write.js'
import type { Collection } from '../model/feature/collection.js'
import type { Box, Point } from '../model/geometry/box.js'
import type { Plan } from '../model/query/plan.js'
import type { DiscoError } from '../runtime/errors.js'

export interface Client {
  /** The features that meet every condition, from the client's own cache as far as it has them. */
  query: <Properties = AnyProperties>(collection: string, query?: Query) => Promise<Answer<Properties>>
  /** Keeps a query's answer up to date until it is closed. Failures go to the `error` handler. */
  watch: <Properties = AnyProperties>(
    collection: string,
    query: WatchQuery,
    handlers: WatchHandlers<Properties>
  ) => Watch<Properties>
  /**
   * Commits the writes, all or none, after those queued before them. If no peer can be reached they are stored and sent
   * later, and `onQueuedWrite` hears of the outcome. The signal takes back only writes that have not been sent.
   */
  write: (writes: Write | readonly Write[], options?: Abortable) => Promise<WriteReceipt>
  /** What the peers serve, as last heard. */
  collections: (options?: Abortable) => Promise<CollectionInfo[]>
  /** The cells of the collection that the client's cache holds, for some types or all. */
  cachedCells: (collection: string) => Box[]
  readonly status: Status
  /**
   * Tests the connection, or ends the wait before the next attempt. Browsers need not call it; other apps do when they
   * wake or find a network.
   */
  reconnect: () => void
  /** Stores the cache, ends all watches and disconnects. Queued writes stay in storage. */
  close: () => Promise<void>
}

export interface ClientOptions {
  /** The peers' read token, or their write token, which reads too. */
  token?: string
  /** Where the cache and queued writes are kept. IndexedDB where there is one; `null` keeps them in memory. */
  storage?: Storage | null
  /** 16 MiB by default. */
  cacheBytes?: number
  /**
   * Changes arrive as they happen. A cache that has not heard from its peer for this long asks before it answers.
   * 30,000 by default.
   */
  maxStalenessMs?: number
  /** How long a peer may stay silent before the next one is tried. 10,000 by default. */
  timeoutMs?: number
  /** Called whenever the connection, the storage or the number of queued writes changes. */
  onStatus?: (status: Status) => void
  /** Called when a write that was queued, in this run of the app or an earlier one, is committed or rejected. */
  onQueuedWrite?: (outcome: WriteOutcome) => void
  /** In place of the platform's. */
  WebSocket?: new (url: string) => unknown
}

export interface Abortable {
  /** The call rejects with the signal's reason. */
  signal?: AbortSignal
}

/** Conditions that a feature must all meet. Coordinates are longitude, then latitude. */
export interface Conditions {
  /** West, south, east, north. It crosses the antimeridian if its west exceeds its east. */
  bbox?: Box
  /** The centre for `radiusMeters` and `nearest`. */
  near?: Point
  radiusMeters?: number
  /** A polygon or any other geometry. */
  intersects?: GeoJson.Geometry
  /** Any of these types or their subtypes. */
  types?: readonly string[]
  /** CQL2 text. */
  filter?: string
}

/**
 * - `cells`: fetch the cells that it touches, and answer from them now and later.
 * - `ship`: have the peer answer, and cache nothing.
 * - `auto`: whichever is expected to cost less.
 *
 * What the client cannot evaluate is shipped in any case.
 */
export type Strategy = 'auto' | 'cells' | 'ship'

export interface Query extends Conditions, Abortable {
  /** Only this many, those nearest to `near`, nearest first. */
  nearest?: number
  /** 10,000 by default and at most. */
  limit?: number
  /** The `next` of the page before. */
  after?: string
  /** Fail unless the answer shows every change older than this. 0 demands all. */
  maxAgeMs?: number
  /** Rather than fail for want of a peer, answer with what the cache has and name what is `missing`. */
  allowPartial?: boolean
  strategy?: Strategy
  /** Ships the query, and asks for the peers' plan. For `nearest` it is that of the search's last step. */
  explain?: boolean
}

/** Integers past 2^53 are `bigint`. */
export type AnyProperties = Record<string, unknown>

export interface Feature<Properties = AnyProperties> extends GeoJson.Feature<GeoJson.Geometry | null, Properties> {
  id: string | number
  /** Changes whenever the feature does. A write may name it in `ifVersions`. */
  version: string
}

export interface Answer<Properties = AnyProperties> {
  type: 'FeatureCollection'
  features: Array<Feature<Properties>>
  /** The matches on all pages, where they were counted. */
  numberMatched?: number
  /** Set if there are further pages. Pass it as `after`. */
  next?: string
  /** False if features may be left out because some regions are `missing`. */
  isComplete: boolean
  missing: Box[]
  /** It shows every change older than this. */
  ageMs: number
  /** It is older than the bound, because the data could not be reached. */
  isStale: boolean
  trace: Trace
}

/** How an answer came about. */
export interface Trace {
  /** The cells that the client's cache had. */
  probe: Box[]
  /** The cells that it lacked, and fetched unless they are missing. */
  remainder: Box[]
  /** Set if the peer answered: how the peers' caches fared and, with `explain`, each peer's probe and remainder. */
  shipped?: { cache: 'hit' | 'partial' | 'miss' | 'bypass'; plan?: Plan }
}

export interface WatchQuery extends Conditions, Abortable {
  strategy?: Strategy
  /**
   * A deadline for each event, from when the change reaches the client's peer. That peer then evaluates the query, and
   * schedules its events by it.
   */
  withinMs?: number
}

/** `enter` and `leave` alternate for each feature, also over a move or a lost connection. */
export interface WatchHandlers<Properties = AnyProperties> {
  enter?: (feature: Feature<Properties>) => void
  update?: (feature: Feature<Properties>) => void
  /** Gets the feature as it was last reported. */
  leave?: (feature: Feature<Properties>) => void
  /** Every match has been reported: at first, after each move, and on catching up. Never while a region is missing. */
  ready?: (state: { isStale: boolean }) => void
  /**
   * The query is wrong or too large, or the client was refused. A lost connection is no error. `console.error` by
   * default.
   */
  error?: (error: DiscoError) => void
}

export interface Watch<Properties = AnyProperties> {
  /** Those that have entered and not left. */
  readonly features: Array<Feature<Properties>>
  /** Regions of the query for which there is no data yet. */
  readonly missing: Box[]
  /** Replaces the conditions given and keeps the others. `undefined` removes one. */
  move: (conditions: Conditions) => void
  close: () => void
}

export interface WriteReceipt {
  /** Names the writes in their `WriteOutcome`. */
  key: string
  /** False while they are queued. */
  isCommitted: boolean
  /** Once committed, each feature as its write left it; `null` after a deletion. */
  features: Array<Feature | null>
}

export interface WriteOutcome extends WriteReceipt {
  writes: readonly Write[]
  /** Why nothing was written. A conflict has the kind `changed` or `conflict`. */
  error?: DiscoError
}

export type CollectionInfo = Omit<Collection, 'sample'>

export interface Status {
  /** `connecting` at first and during a failover; `offline` once every peer has been tried in vain. */
  connection: 'connecting' | 'online' | 'offline' | 'closed'
  /** The URL of the peer, while online. */
  peer?: string
  /** Why it is offline. */
  connectionError?: DiscoError
  /**
   * False if there is no storage, the last attempt to store failed, or a queued write is not stored. What is only in
   * memory ends with the app.
   */
  isPersistent: boolean
  /** The storage is full, damaged or cannot be opened. */
  storageError?: DiscoError
  queuedWrites: number
  cache: { bytes: number; cells: number; features: number }
}

/**
 * Durable bytes by key, for one data set. `set` and `delete` return, or their promises resolve, once the change is
 * stored, and fail if it cannot be.
 */
export interface Storage {
  keys: () => NowOrLater<string[]>
  get: (key: string) => NowOrLater<Uint8Array | ArrayBuffer | null | undefined>
  set: (key: string, bytes: Uint8Array) => unknown
  delete: (key: string) => unknown
}

type NowOrLater<Value> = Value | Promise<Value>
