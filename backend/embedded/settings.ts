import type { Collection, CollectionSettings } from '../../model/feature/collection.js'
import { DiscoError } from '../../runtime/errors.js'
import { listNames } from '../error-text.js'
import type { SourceOptions } from '../options.js'
import type { StoredCollection } from './schema.js'

/** The settings that need a new import when they change, as canonical text that can be compared. */
export function recipeOf(name: string, { collections, file = {} }: SourceOptions): string {
  const layers =
    collections === undefined
      ? null
      : Object.keys(collections)
          .sort()
          .map(layer => {
            const { id, type, geometry, hidden = [] } = collections[layer]
            return { layer, id, type, geometry, hidden: hidden.toSorted() }
          })
  return canonicalJson({ name, layers, ...file, skipBroken: file.skipBroken === true })
}

/** JSON whose members are sorted by name. */
export function canonicalJson(value: unknown): string {
  return JSON.stringify(value, (_name, member: unknown) =>
    typeof member === 'object' && member !== null && !Array.isArray(member)
      ? Object.fromEntries(Object.entries(member).sort(([a], [b]) => (a < b ? -1 : 1)))
      : member
  )
}

/** Applies the settings that need no new import. */
export function servedCollection(stored: StoredCollection, settings: CollectionSettings): Collection {
  const {
    title = stored.title,
    description = stored.description,
    gridLevel = stored.gridLevel,
    typeParents = {}
  } = settings
  const time = timeOf(stored, settings)
  return {
    ...stored,
    title,
    gridLevel,
    typeParents,
    ...(description === undefined ? {} : { description }),
    ...(time && { time })
  }
}

function timeOf({ id, properties }: StoredCollection, { time }: CollectionSettings): Collection['time'] {
  const temporal = Object.keys(properties).filter(
    name => properties[name] === 'date' || properties[name] === 'timestamp'
  )
  if (time === undefined) return temporal.length === 1 ? { start: temporal[0] } : undefined
  for (const name of [time.start, time.end]) {
    if (name === undefined || temporal.includes(name)) continue
    const fault = Object.hasOwn(properties, name)
      ? 'holds values that are neither dates nor timestamps'
      : 'is not one of its properties'
    throw new DiscoError(
      'invalid',
      `collection ${JSON.stringify(id)}: the time property ${JSON.stringify(name)} ${fault}; ` +
        `those with dates or timestamps are: ${listNames(temporal)}`
    )
  }
  return time
}
