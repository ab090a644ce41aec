import type { Collection } from '../model/feature/collection.js'
import { parseJson } from '../model/feature/json.js'
import type { FeatureRecord } from '../model/feature/record.js'
import { versionOf } from '../model/feature/version.js'
import { parseCql2Text } from '../model/filter/cql2/text.js'
import { type Expression, and, instanceOf } from '../model/filter/expression.js'
import { bboxFilter, parsePoint } from '../model/filter/query-parameters.js'
import { checkGeometry } from '../model/geometry/check.js'
import type { Conditions, Feature } from './api.js'
import { checkArgument, checkKeys } from './app-boundary.js'

const CONDITIONS = ['bbox', 'near', 'radiusMeters', 'intersects', 'types', 'filter', 'signal', 'strategy']
const decoder = new TextDecoder()

/** Checks a query's conditions, and turns them into one filter. `others` are the further keys that it may have. */
export function filterOf(
  query: Conditions & { nearest?: number; strategy?: string },
  collection: Collection,
  others: readonly string[]
): Expression {
  checkKeys('A query', query, [...CONDITIONS, ...others])
  const { bbox, near, radiusMeters, intersects, types, filter, nearest, strategy = 'auto' } = query
  checkArgument(['auto', 'cells', 'ship'].includes(strategy), 'strategy must be auto, cells or ship.')
  checkArgument(near === undefined || Array.isArray(near), 'near must be [longitude, latitude].')
  checkArgument(bbox === undefined || Array.isArray(bbox), 'bbox must be [west, south, east, north].')
  checkArgument(
    (near === undefined) === ((radiusMeters ?? nearest) === undefined),
    'near goes with radiusMeters or nearest.'
  )
  checkArgument(
    radiusMeters === undefined || (Number.isFinite(radiusMeters) && radiusMeters >= 0),
    'radiusMeters must be a number, 0 or more.'
  )
  checkArgument(
    types === undefined || (Array.isArray(types) && types.every(type => typeof type === 'string')),
    'types must be a list of names.'
  )
  checkArgument(filter === undefined || typeof filter === 'string', 'filter must be CQL2 text.')
  const center = near === undefined ? undefined : parsePoint(String(near))
  const all: Expression[] = []
  if (bbox !== undefined) all.push(bboxFilter(String(bbox)))
  if (radiusMeters !== undefined && nearest === undefined) all.push({ op: 'near', center: center!, radiusMeters })
  if (intersects !== undefined)
    all.push({
      op: 'spatial',
      relation: 'intersects',
      left: { kind: 'geometry' },
      right: { kind: 'shape', geometry: checkGeometry(intersects) }
    })
  if (types !== undefined) all.push(instanceOf(types))
  if (filter !== undefined) all.push(parseCql2Text(filter, collection))
  return and(all)
}

/** The feature as the app gets it. Each call parses a new copy, which the app is free to change. */
export function featureOf<Properties>(record: FeatureRecord): Feature<Properties> {
  return Object.assign(parseJson(decoder.decode(record.json)) as unknown as Feature<Properties>, {
    version: versionOf(record)
  })
}
