/** What the PostGIS and OGC API back ends share: choosing the collections to serve, and applying their settings. */
import type { Collection, CollectionSettings, PropertyKind } from '../model/feature/collection.js'
import type { Source } from '../model/query/source.js'
import { DiscoError } from '../runtime/errors.js'
import type { Log } from '../runtime/log.js'
import { listNames } from './error-text.js'
import type { SourceOptions } from './options.js'

export interface RemoteSource extends Source {
  /** How often each of its limits has been reached. */
  readonly limitsReached: Readonly<Record<string, number>>
}

/**
 * Opens the collections that the settings pick, or all. One that was picked and cannot be served stops the start.
 * One that was only found is skipped, with its reason in the log, unless the back end itself is out of reach.
 */
export async function openCollections<Found, Opened>(
  sourceName: string,
  found: ReadonlyMap<string, Found>,
  { collections: picked, log }: SourceOptions,
  open: (id: string, found: Found, settings: CollectionSettings) => Promise<Opened>
): Promise<Map<string, Opened>> {
  const opened = new Map<string, Opened>()
  const reasons: string[] = []
  for (const id of Object.keys(picked ?? {})) {
    if (!found.has(id))
      throw new DiscoError(
        'not-found',
        `${sourceName} has no collection "${id}"; it has: ${listNames([...found.keys()])}`
      )
  }
  for (const [id, each] of found) {
    if (picked !== undefined && !Object.hasOwn(picked, id)) continue
    try {
      opened.set(id, await open(id, each, picked?.[id] ?? {}))
    } catch (error) {
      if (!(error instanceof DiscoError)) throw error
      const reason = `cannot serve "${id}": ${error.message}`
      if (picked !== undefined || error.kind === 'unavailable') throw new DiscoError(error.kind, reason)
      reasons.push(skip(log, id, reason))
    }
  }
  if (opened.size > 0) return opened
  throw new DiscoError(
    'not-found',
    [`${sourceName} has no collection of features that can be read`, ...reasons.slice(0, 3)].join('; ')
  )
}

function skip(log: Log, collection: string, reason: string): string {
  log.warn({ collection }, reason)
  return reason
}

/** Refuses settings that name a property the collection lacks, or that hide one they rely on. */
export function checkSettings(settings: CollectionSettings, kinds: ReadonlyMap<string, PropertyKind>): void {
  const { id, type, time, geometry, hidden = [] } = settings
  const used = Object.entries({ id, type, 'time.start': time?.start, 'time.end': time?.end })
  for (const [setting, name] of [...used, ...hidden.map(each => ['hidden', each] as const)]) {
    if (name === undefined || kinds.has(name)) continue
    throw new DiscoError(
      'invalid',
      `the setting "${setting}" names "${name}", which is not among: ${listNames([...kinds.keys()])}`
    )
  }
  for (const [setting, name] of [...used, ['geometry', geometry]]) {
    if (name !== undefined && hidden.includes(name)) {
      throw new DiscoError('invalid', `"${name}" cannot be hidden, because the setting "${setting}" serves it`)
    }
  }
}

/** Overrides what was discovered about a collection with whatever its settings give. */
export function withSettings(
  found: Omit<Collection, 'typeProperty' | 'typeParents'>,
  settings: CollectionSettings
): Collection {
  const { title, description, time, gridLevel, type = 'type', typeParents = {} } = settings
  const given = Object.entries({ ...found, title: title ?? found.title, description: description ?? found.description })
  return {
    ...(Object.fromEntries(given.filter(([, value]) => value !== undefined)) as typeof found),
    ...(time !== undefined && { time }),
    gridLevel: gridLevel ?? found.gridLevel,
    hasLevels: gridLevel === undefined,
    typeProperty: type,
    typeParents
  }
}

export function collectionNamed<Opened>(collections: ReadonlyMap<string, Opened>, id: string): Opened {
  const collection = collections.get(id)
  if (collection === undefined) throw new DiscoError('not-found', `there is no collection "${id}"`)
  return collection
}
