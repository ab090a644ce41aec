import Flatbush from 'flatbush'
import type { Collection } from '../../../model/feature/collection.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { TypeHierarchy } from '../../../model/feature/type-hierarchy.js'
import { compileFilter } from '../../../model/filter/evaluate.js'
import { termsOf } from '../../../model/filter/terms.js'
import type { Box } from '../../../model/geometry/box.js'
import { relates } from '../../../model/geometry/relate.js'
import { Layouts } from '../../../model/grid/cells.js'
import { pageOf } from '../../../model/query/page.js'
import type { Page, Query, Source } from '../../../model/query/source.js'
import { type Clock, sleep } from '../../../runtime/clock.js'

const QUERY_MS = 5
const FEATURES_PER_MS = 200

/** The simulated database's contents. */
export class MemoryIndex {
  private readonly located: FeatureRecord[]
  private readonly tree: Flatbush
  private readonly hierarchy: TypeHierarchy

  constructor(
    readonly collection: Collection,
    readonly records: readonly FeatureRecord[]
  ) {
    this.hierarchy = new TypeHierarchy(collection.typeParents)
    this.located = records.filter(({ envelope }) => envelope !== null)
    this.tree = new Flatbush(this.located.length)
    for (const { envelope } of this.located) this.tree.add(...(envelope as Box))
    this.tree.finish()
  }

  page(query: Query): Page {
    const regions = termsOf(query.filter, this.hierarchy).map(({ region }) => region)
    const candidates = regions.includes(null)
      ? this.records
      : [...new Set((regions as Box[][]).flat().flatMap(box => this.tree.search(...box)))].map(i => this.located[i])
    const matches = candidates.filter(compileFilter(query.filter, this.collection, relates))
    return { matched: matches.length, ...pageOf(matches, query) }
  }
}

export interface BackendTally {
  queries: number
  features: number
}

/** One origin's connection to the simulated database. Answers take time on the origin's clock. */
export function memorySource(index: MemoryIndex, clock: Clock, tally: BackendTally): Source {
  const { collection, records } = index
  const layouts = new Layouts({ collections: [collection] })
  return {
    catalog: { dataset: `simulated:${collection.id}`, collections: [collection] },
    async query(query, signal) {
      layouts.of(query.collection)
      const page = index.page(query)
      tally.queries++
      tally.features += page.records.length
      await sleep(clock, QUERY_MS + page.records.length / FEATURES_PER_MS)
      signal?.throwIfAborted()
      return page
    },
    async feature(collectionId, id) {
      layouts.of(collectionId)
      await sleep(clock, QUERY_MS)
      return records.find(record => String(record.id) === id)
    },
    close: () => Promise.resolve()
  }
}
