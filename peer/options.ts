import { z } from 'zod'
import type { FileSettings, ImportProgress } from '../backend/options.js'
import type { CollectionSettings } from '../model/feature/collection.js'
import { MAX_GRID_LEVEL, MIN_GRID_LEVEL } from '../model/grid/grid.js'
import { DiscoError } from '../runtime/errors.js'
import type { Log } from '../runtime/log.js'
import {
  CACHE_POLICIES,
  CHANGED_FILE_CHOICES,
  type LOG_FORMATS,
  type LOG_LEVELS,
  PUSH_STRATEGIES,
  SCHEDULER_NAMES,
  SPLITS,
  UPDATE_POLICIES
} from './defaults.js'

/** What `startPeer` takes. It needs `source`, `join`, or both. */
export interface PeerOptions {
  /** A file, a `postgres://` URL or the root of an OGC API. Makes the peer an origin. */
  source?: string
  /** Multiaddrs of peers to join through. */
  join?: readonly string[]
  /** `HOST:PORT`, by default `127.0.0.1:8080`. Port 0 picks a free one. */
  http?: string
  /** Multiaddrs on which other peers reach this one. By default a free TCP port on loopback. */
  listen?: readonly string[]
  /** Multiaddrs to tell other peers, in place of those listened on. */
  announce?: readonly string[]
  /** 256 MiB by default. */
  cacheBytes?: number
  /** What the cache fetches and keeps. `benefit` by default; `lru` is a baseline. */
  cachePolicy?: (typeof CACHE_POLICIES)[number]
  /** Keeps the peer's identity and its imports. Without it the identity is fresh, and imports go to `./.disco`. */
  dataDir?: string
  /** Only its holders may join. Needed to listen beyond loopback. */
  secret?: string
  /** The bearer token that every HTTP request must carry. */
  readToken?: string
  /** The bearer token for writes. Without it the peer takes none, and opens its source for reading only. */
  writeToken?: string
  /** Origins whose pages may use the API, or `*`. */
  cors?: readonly string[]
  /** The root of every link. By default links follow the request's headers. */
  publicUrl?: string
  /**
   * Raster tiles to show under the console's map, such as `https://tiles.example.org/{z}/{x}/{y}.png`. By default there
   * are none.
   */
  baseMap?: string
  /** The credit that those tiles' licence asks for, as plain text. */
  baseMapCredit?: string
  /** What decides which zone a joiner splits. `workload` by default. */
  split?: (typeof SPLITS)[number]
  /** A neighbour counts as dead after four missed heartbeats. 1000 by default. */
  heartbeatMs?: number
  /**
   * How stale an answer from a collection with a change log may be, unless its request says otherwise. 1000 by default.
   */
  maxStalenessMs?: number
  /** The same for a collection without one. A minute by default; `Infinity` for data that never changes. */
  revalidateAfterMs?: number
  /** How long a closing peer fails readiness but still serves, so that a load balancer can notice. 0 by default. */
  drainMs?: number
  /** When changes are applied to cached cells. `adaptive` by default. */
  updates?: (typeof UPDATE_POLICIES)[number]
  /** Who sends an edge's writes to the interested edges: the origin (`server`, the default) or that edge (`client`). */
  pushStrategy?: (typeof PUSH_STRATEGIES)[number]
  /** The order in which waiting pushes are sent. `edf` by default. */
  scheduler?: (typeof SCHEDULER_NAMES)[number]
  /**
   * What to do when the source file has changed since its store took writes. Without it, the peer does not start then.
   */
  onChangedFile?: (typeof CHANGED_FILE_CHOICES)[number]
  /** When given, only these collections are served, each as its settings say. */
  collections?: Record<string, CollectionSettings>
  backend?: { maxConcurrentQueries?: number; timeoutMs?: number }
  /** How to read a source file that does not say so itself. */
  file?: FileSettings
  /** A pino logger fits. Silent by default. */
  log?: Log
  onProgress?: (progress: ImportProgress) => void
  /** Stops a start-up under way. It has no effect on a peer that has started. */
  signal?: AbortSignal
}

export interface LogSettings {
  logLevel?: (typeof LOG_LEVELS)[number]
  logFormat?: (typeof LOG_FORMATS)[number]
}

/** A day. It needs a maximum because timers are set from it. */
export const MAX_STALENESS_MS = 86_400_000
export const MAX_DRAIN_MS = 3_600_000

const name = z.string().min(1, 'must not be empty')
const token = z.string().regex(/^[\x21-\x7e]+$/, 'must be visible ASCII characters, with no space')
const durationMs = (least = 1): z.ZodNumber =>
  z
    .int()
    .min(least)
    .max(2 ** 31 - 1)

/** One string stands for a list of one. */
function listOf<T extends z.ZodType>(item: T): z.ZodType<Array<z.output<T>>> {
  return z.preprocess(value => (typeof value === 'string' ? [value] : value), z.array(item))
}

const multiaddrs = listOf(z.string().startsWith('/', 'must be a multiaddr, such as /ip4/127.0.0.1/tcp/4001'))

const httpAddress = z.string().transform((text, context) => {
  const [, bracketed, plain, port] = /^(?:(?:\[([\da-f:.]+)\]|([\w.-]+)):)?(\d{1,5})$/i.exec(text) ?? []
  if (Number(port) <= 65535) return { host: bracketed ?? plain ?? '127.0.0.1', port: Number(port) }
  context.addIssue('must be HOST:PORT, such as 127.0.0.1:8080, with a port up to 65535')
  return z.NEVER
})

function plainUrl(text: string): URL | undefined {
  const url = URL.canParse(text) ? new URL(text) : undefined
  return url !== undefined && url.host !== '' && url.search + url.hash + url.username + url.password === ''
    ? url
    : undefined
}

/**
 * A CORS origin, normalised to how browsers send it. Any scheme is allowed, since apps have their own, such as
 * `capacitor:`.
 */
const origin = z.string().transform((text, context) => {
  const url = plainUrl(text)
  if (text === '*') return text
  if (url !== undefined && url.pathname.length <= 1) return `${url.protocol}//${url.host}`
  context.addIssue('must be * or an origin with no path, such as https://maps.example.org')
  return z.NEVER
})

const publicUrl = z.string().transform((text, context) => {
  const url = plainUrl(text)
  if (url !== undefined && /^https?:$/.test(url.protocol)) return url.origin + url.pathname.replace(/\/+$/, '')
  context.addIssue('must be an http(s) URL with no query or password, such as https://example.org/features')
  return z.NEVER
})

/** Its origin goes into the console's Content-Security-Policy, so the host must be plain. */
const baseMap = z
  .string()
  .refine(
    text =>
      /^https?:\/\/([\w.-]+|\[[\da-f:]+\])(:\d+)?\/([^\s{}]|\{[xyz]\})+$/i.test(text) &&
      URL.canParse(text) &&
      ['{z}', '{x}', '{y}'].every(part => text.includes(part)),
    'must be an http(s) URL with {z}, {x} and {y} after its host, such as https://tiles.example.org/{z}/{x}/{y}.png'
  )

const collectionSettings = z
  .strictObject({
    title: name,
    description: z.string(),
    id: name,
    type: name,
    geometry: name,
    hidden: listOf(name),
    time: z.strictObject({ start: name, end: name.optional() }),
    typeParents: z.record(name, listOf(name)),
    gridLevel: z.int().min(MIN_GRID_LEVEL).max(MAX_GRID_LEVEL)
  })
  .partial() satisfies z.ZodType<CollectionSettings>

/** The options that a config file can hold too. */
export const settingsSchema = z
  .strictObject({
    source: name,
    join: multiaddrs,
    http: httpAddress,
    listen: multiaddrs,
    announce: multiaddrs,
    dataDir: name,
    cors: listOf(origin),
    publicUrl,
    baseMap,
    baseMapCredit: name,
    cachePolicy: z.enum(CACHE_POLICIES),
    split: z.enum(SPLITS),
    heartbeatMs: durationMs(10),
    updates: z.enum(UPDATE_POLICIES),
    pushStrategy: z.enum(PUSH_STRATEGIES),
    scheduler: z.enum(SCHEDULER_NAMES),
    onChangedFile: z.enum(CHANGED_FILE_CHOICES),
    collections: z
      .record(name, collectionSettings)
      .refine(all => Object.keys(all).length > 0, 'must name a collection, or be left out'),
    backend: z.strictObject({ maxConcurrentQueries: z.int().min(1), timeoutMs: durationMs() }).partial(),
    file: z.strictObject({ encoding: name, crs: name, skipBroken: z.boolean() }).partial()
  })
  .partial()

const optionsSchema = settingsSchema
  .extend({
    cacheBytes: z.number().min(0),
    secret: name,
    readToken: token,
    writeToken: token,
    drainMs: z.number().min(0).max(MAX_DRAIN_MS),
    maxStalenessMs: z.number().min(0).max(MAX_STALENESS_MS),
    revalidateAfterMs: z.number().min(0).or(z.literal(Infinity)),
    log: z.custom<Log>(
      log => ['debug', 'info', 'warn', 'error'].every(level => level in Object(log)),
      'must have debug, info, warn and error'
    ),
    onProgress: z.custom<(progress: ImportProgress) => void>(
      value => typeof value === 'function',
      'must be a function'
    ),
    signal: z.instanceof(AbortSignal)
  })
  .partial()

export type CheckedOptions = z.output<typeof optionsSchema>

export function checkOptions(options: PeerOptions): CheckedOptions {
  const checked = check(optionsSchema, options, 'Invalid option')
  if (checked.source !== undefined) return checked
  if (checked.join === undefined || checked.join.length === 0) {
    throw new DiscoError(
      'invalid',
      'A peer needs data: give --source FILE_OR_URL, or --join the address of a running peer.'
    )
  }
  // Ignoring these would serve columns that the user believes hidden.
  if (checked.collections !== undefined) {
    throw new DiscoError('invalid', '"collections" is for a peer with a source: an edge serves what its origin serves.')
  }
  return checked
}

/**
 * Parses `value`, or throws an error that names each faulty setting by its path. The error never repeats a value, which
 * might be a secret.
 */
export function check<T extends z.ZodType>(schema: T, value: unknown, subject: string): z.output<T> {
  const result = schema.safeParse(value, { error: plainMessage })
  if (result.success) return result.data
  const faults = result.error.issues.slice(0, 5).map(({ path, message }) => {
    // Our own messages continue the sentence. Zod's start with a capital.
    const fault = /^[a-z]/.test(message) ? message : `is wrong (${message.replace('Invalid input: ', '')})`
    return `${z.core.toDotPath(path) || 'the top level'} ${fault}`
  })
  throw new DiscoError('invalid', `${subject}: ${faults.join('; ')}.`)
}

function plainMessage(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code === 'too_small' && issue.origin === 'number') return `must be at least ${issue.minimum}`
  if (issue.code === 'too_big' && issue.origin === 'number') return `must be at most ${issue.maximum}`
  if (issue.code !== 'unrecognized_keys' || !(issue.inst instanceof z.ZodObject)) return undefined
  const unknown = issue.keys.map(key => JSON.stringify(key)).join(' or ')
  return `has no setting ${unknown} (known are ${Object.keys(issue.inst.shape).join(', ')})`
}
