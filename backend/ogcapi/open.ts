import { DiscoError } from '../../runtime/errors.js'
import type { Log } from '../../runtime/log.js'
import { fingerprint } from '../fingerprint.js'
import type { SourceOptions } from '../options.js'
import { DEFAULT_MAX_CONCURRENT_QUERIES, DEFAULT_TIMEOUT_MS, QueryGate, type QueryPriority } from '../query-gate.js'
import { type RemoteSource, collectionNamed, openCollections } from '../remote-collections.js'
import { type JsonObject, StatusError, OgcApiClient, isResourceFault, objectsIn } from './client.js'
import { describe, optionalDocument } from './describe.js'
import { Items } from './items.js'
import { capabilitiesOf } from './pushdown.js'
import { CollectionReader } from './reader.js'

const MAX_LISTING_PAGES = 100

/** Serves the feature collections of an OGC API, given its root. */
export async function openOgcApi(url: string, options: SourceOptions): Promise<RemoteSource> {
  const { timeoutMs = DEFAULT_TIMEOUT_MS, maxConcurrentQueries = DEFAULT_MAX_CONCURRENT_QUERIES } = options
  const client = new OgcApiClient(url, timeoutMs)
  const readers = await openReaders(client, options)
  const gate = new QueryGate(client.name, maxConcurrentQueries, timeoutMs, client.limits)
  const underWay = new Set<AbortController>()

  async function read<Result>(
    id: string,
    signal: AbortSignal | undefined,
    ask: Ask<Result>,
    priority?: QueryPriority
  ): Promise<Result> {
    const reader = collectionNamed(readers, id)
    return await gate.run(
      signal,
      async () => {
        signal?.throwIfAborted()
        const controller = new AbortController()
        const onAbort = (): void => controller.abort(signal?.reason)
        signal?.addEventListener('abort', onAbort)
        underWay.add(controller)
        try {
          return await ask(reader, controller.signal)
        } finally {
          underWay.delete(controller)
          signal?.removeEventListener('abort', onAbort)
        }
      },
      priority
    )
  }

  const collections = [...readers.values()].map(reader => reader.description.collection)
  const definitions = collections.map(({ id, typeProperty, typeParents, time }) => [
    id,
    typeProperty,
    typeParents,
    time,
    options.collections?.[id].id,
    options.collections?.[id].hidden?.toSorted()
  ])
  return {
    catalog: { dataset: `upstream:${fingerprint([client.root, definitions])}`, collections },
    limitsReached: client.limits.counts,
    query: (query, signal) => read(query.collection, signal, (reader, own) => reader.query(query, own), query),
    feature: (collection, id, signal) => read(collection, signal, (reader, own) => reader.feature(id, own)),
    nearest: (query, signal) => read(query.collection.id, signal, (reader, own) => reader.nearest(query, own)),
    close: () => {
      gate.close()
      for (const controller of underWay)
        controller.abort(new DiscoError('unavailable', `the connection to ${client.name} is closed`))
      return Promise.resolve()
    }
  }
}

type Ask<Result> = (reader: CollectionReader, signal: AbortSignal) => Promise<Result>

async function openReaders(client: OgcApiClient, options: SourceOptions): Promise<Map<string, CollectionReader>> {
  const { log, signal = new AbortController().signal } = options
  const listed = await listCollections(client, signal, log)
  const { conformsTo } = await optionalDocument(client, ['conformance'], signal)
  const capabilities = capabilitiesOf(
    Array.isArray(conformsTo) ? conformsTo.filter(uri => typeof uri === 'string') : []
  )
  return await openCollections(client.name, listed, options, async (id, metadata, settings) => {
    const items = new Items(client, id, settings, log)
    try {
      return new CollectionReader(items, await describe(items, metadata, capabilities, signal), capabilities, log)
    } catch (error) {
      // One broken or forbidden collection says nothing about the others.
      throw isResourceFault(error) ? new DiscoError('invalid', error.message) : error
    }
  })
}

async function listCollections(client: OgcApiClient, signal: AbortSignal, log: Log): Promise<Map<string, JsonObject>> {
  const listed: JsonObject[] = []
  let url: URL | undefined = client.url(['collections'])
  for (let pages = 1; url !== undefined; pages++) {
    const body: JsonObject = await client.get(url, signal).catch((error: unknown) => {
      if (error instanceof StatusError && error.status === 404) return {}
      throw error
    })
    if (!Array.isArray(body.collections)) {
      throw new DiscoError(
        'invalid',
        `${client.name} lists no collections: give the root of an OGC API, the URL before /collections`
      )
    }
    listed.push(...objectsIn(body.collections))
    const href = objectsIn(body.links).find(link => link.rel === 'next')?.href
    if (typeof href !== 'string') break
    url = pages < MAX_LISTING_PAGES ? client.follow(href, url) : undefined
    if (url === undefined) {
      const reason = pages < MAX_LISTING_PAGES ? 'at another origin' : `past ${MAX_LISTING_PAGES} pages`
      log.warn(
        { listed: listed.length },
        `${client.name} goes on with its list of collections ${reason}, and the rest are not served`
      )
    }
  }
  const features = listed.filter(
    ({ id, itemType = 'feature' }) => typeof id === 'string' && (itemType === 'feature' || itemType === 'record')
  )
  return new Map(
    features.map((each): [string, JsonObject] => [each.id as string, each]).sort(([a], [b]) => (a < b ? -1 : 1))
  )
}
