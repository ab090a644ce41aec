import type { CollectionSettings } from '../../../model/feature/collection.js'
import { DiscoError } from '../../../runtime/errors.js'
import type { SourceOptions } from '../../options.js'
import { collectionNamed } from '../../remote-collections.js'
import { type Database, sqlStateOf } from '../database.js'
import { type Relation, discover } from './discover.js'
import { type Table, openTable } from './table.js'

/** A table was dropped, or altered so that its settings no longer fit. */
export class UnservableTable extends DiscoError {}

interface Served {
  /** As it was at the start. */
  relation: Relation
  table: Table
  /** The layout that the change log last reported. */
  expected: string
  mayBeAltered: boolean
  reopening?: Promise<Table>
}

/** The tables that were found at the start, each opened again when its columns change. */
export class ServedTables {
  private readonly served = new Map<string, Served>()

  constructor(
    private readonly database: Database,
    private readonly options: SourceOptions,
    relations: ReadonlyMap<string, Relation>,
    tables: ReadonlyMap<string, Table>
  ) {
    for (const [id, table] of tables)
      this.served.set(id, {
        relation: relations.get(id) as Relation,
        table,
        expected: table.layout,
        mayBeAltered: false
      })
  }

  has(id: string): boolean {
    return this.served.has(id)
  }

  expect(id: string, layout: string): void {
    const served = collectionNamed(this.served, id)
    if (layout !== served.expected) served.mayBeAltered = true
    served.expected = layout
  }

  async get(id: string): Promise<Table> {
    const served = collectionNamed(this.served, id)
    // Loop, since a reopening that is under way may have read the catalog before the latest alteration.
    while (served.mayBeAltered || served.reopening !== undefined) {
      served.table = await (served.reopening ??= this.reopen(id, served).finally(() => {
        served.reopening = undefined
      }))
    }
    return served.table
  }

  /**
   * Runs `work`, and runs it again on reopened tables if it fails on a column or type that is gone. An untracked table
   * gives no other sign of having been altered.
   */
  async using<Result>(ids: readonly string[], work: (tables: Table[]) => Promise<Result>): Promise<Result> {
    const current = (): Promise<Table[]> => Promise.all(ids.map(id => this.get(id)))
    const tables = await current()
    try {
      return await work(tables)
    } catch (error) {
      if (!/^42(703|704|804|846|883)/.test(sqlStateOf(error))) throw error
      for (const id of ids) collectionNamed(this.served, id).mayBeAltered = true
      const reopened = await current()
      if (reopened.every((table, i) => table === tables[i])) throw error
      return await work(reopened)
    }
  }

  private async reopen(id: string, served: Served): Promise<Table> {
    const { log, collections } = this.options
    served.mayBeAltered = false
    try {
      return await this.database.use(undefined, async run => {
        const { relations, isUtf8 } = await discover(run, this.database.name)
        const relation = relations.get(id)
        if (relation === undefined) throw new DiscoError('invalid', 'it is gone, or has no geometry that can be read')
        if (relation.layout === served.table.layout) return served.table
        const settings = withRenamedColumnsHidden(collections?.[id] ?? {}, served.relation, relation)
        const table = await openTable(run, relation, { id, settings, isUtf8, log })
        log.warn(
          { collection: id },
          'the table was altered: answers have its new columns, and filters get them at the next start'
        )
        return table
      })
    } catch (error) {
      served.mayBeAltered = true
      if (!(error instanceof DiscoError) || error.kind !== 'invalid') throw error
      throw new UnservableTable('unavailable', `cannot serve "${id}" since its table changed: ${error.message}`)
    }
  }
}

/** If a hidden column is gone, it may have been renamed, so every new column is hidden too. */
function withRenamedColumnsHidden(settings: CollectionSettings, first: Relation, now: Relation): CollectionSettings {
  const { hidden = [] } = settings
  const [known, names] = [first, now].map(({ attributes }) => attributes.map(({ name }) => name))
  if (hidden.every(name => names.includes(name))) return settings
  return { ...settings, hidden: names.filter(name => hidden.includes(name) || !known.includes(name)) }
}
