import type { Collection, CollectionSettings, Statistics } from '../../../model/feature/collection.js'
import { TypeHierarchy } from '../../../model/feature/type-hierarchy.js'
import { DiscoError } from '../../../runtime/errors.js'
import type { Log } from '../../../runtime/log.js'
import { columnCalled } from '../../files/layer.js'
import { checkSettings, withSettings } from '../../remote-collections.js'
import type { Run } from '../database.js'
import { type Placement, geometryColumnOf } from '../read/shape.js'
import { type Sql, identifier } from '../sql.js'
import { type Column, columnOf, isBinaryInteger, isSpatial } from './column.js'
import type { Relation } from './discover.js'
import { type Key, chooseKey } from './key.js'
import { surveyAgain, tableStatistics } from './table-statistics.js'

/** A table or view as it is served. Hidden columns are not in it, so no statement can name them. */
export interface Table {
  collection: Collection
  hierarchy: TypeHierarchy
  name: Sql
  /** As in `Relation`. */
  layout: string
  columns: ReadonlyMap<string, Column>
  /** The type column, if its text in SQL is the feature's type. */
  typeColumn: Column | undefined
  key: Key
  placement: Placement
  /** Whether TABLESAMPLE can sample it. */
  isStored: boolean
  /** Surveys the table as it is now. */
  survey: (run: Run) => Promise<Statistics>
  isUtf8: boolean
  /** Everything that affects how a row is served. It is hashed into the name of the data set. */
  definition: unknown
}

export interface TableContext {
  id: string
  settings: CollectionSettings
  isUtf8: boolean
  log: Log
}

export async function openTable(
  run: Run,
  relation: Relation,
  { id, settings, isUtf8, log }: TableContext
): Promise<Table> {
  const all = relation.attributes.map(columnOf)
  checkSettings(settings, new Map(all.map(({ name, kind }) => [name, kind])))
  const visible = all.filter(({ name }) => !settings.hidden?.includes(name))
  const columns = visible.filter(column => !isSpatial(column) && column.type !== 'raster')
  const spatial = visible.filter(isSpatial).find(({ name }) => name === (settings.geometry ?? name))
  if (spatial === undefined) {
    const names = all
      .filter(isSpatial)
      .map(({ name }) => name)
      .join(', ')
    throw new DiscoError(
      'invalid',
      `the setting "geometry" must name a geometry column that is not hidden; there are: ${names}`
    )
  }
  const geometry = geometryColumnOf(spatial)
  const key = await chooseKey(run, { relation, columns, geometry: geometry.stored, isUtf8 }, settings, log)
  const surveyed = { relation, column: geometry, properties: columns }
  const { density, placement } = await tableStatistics(run, surveyed, log)
  const collection = withSettings(
    {
      id,
      title: id,
      description: relation.comment ?? undefined,
      ...density,
      geometryName: geometry.name,
      time: timeOf(columns, settings),
      properties: Object.fromEntries(columns.map(({ name, kind }) => [name, kind]))
    },
    {
      ...settings,
      type:
        settings.type ??
        columnCalled(
          'type',
          columns.map(({ name }) => name)
        )
    }
  )
  const { typeProperty, typeParents, properties, time } = collection
  return {
    collection,
    hierarchy: new TypeHierarchy(typeParents),
    name: identifier(relation.schema, relation.name),
    layout: relation.layout,
    columns: new Map(columns.map(column => [column.name, column])),
    typeColumn: columns.find(
      column => column.name === typeProperty && (column.kind === 'string' || isBinaryInteger(column))
    ),
    key,
    placement,
    isStored: relation.isStored,
    survey: later => surveyAgain(later, surveyed),
    isUtf8,
    definition: [id, relation.seenAs, key.names, geometry.name, properties, typeProperty, typeParents, time]
  }
}

/** A table's only date or timestamp column is its time, unless the settings say otherwise. */
function timeOf(columns: Column[], { time }: CollectionSettings): Collection['time'] {
  const instants = columns.filter(({ kind }) => kind === 'date' || kind === 'timestamp')
  if (time === undefined) return instants.length === 1 ? { start: instants[0].name } : undefined
  for (const name of [time.start, time.end ?? time.start]) {
    if (!columns.some(column => column.name === name && ['date', 'timestamp', 'string', 'any'].includes(column.kind))) {
      throw new DiscoError('invalid', `the setting "time" names "${name}", which holds no dates or timestamps`)
    }
  }
  return time
}
