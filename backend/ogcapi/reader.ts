import type { Feature } from '../../model/feature/feature.js'
import { type FeatureRecord, packFeatures, packRecords } from '../../model/feature/record.js'
import { TypeHierarchy } from '../../model/feature/type-hierarchy.js'
import { compileFilter } from '../../model/filter/evaluate.js'
import { type Expression, TRUE } from '../../model/filter/expression.js'
import { termsOf } from '../../model/filter/terms.js'
import { type Box, WORLD, boxContains, boxUnion } from '../../model/geometry/box.js'
import { relates } from '../../model/geometry/relate.js'
import { pageOf } from '../../model/query/page.js'
import type { Page, Query } from '../../model/query/source.js'
import type { Log } from '../../runtime/log.js'
import { Crawl, isRefusal } from './crawl.js'
import type { Description } from './describe.js'
import type { Items } from './items.js'
import { type Capabilities, type PushdownContext, pushdownParameters } from './pushdown.js'

/** Each box costs a request, so a region of more is read as one box round them all. */
const MAX_BOXES = 16

interface Request {
  parameters: Record<string, string>
  box: Box | null
}

/**
 * Answers queries on one collection of an OGC API. The service selects candidates, and `compileFilter` decides which of
 * them match.
 */
export class CollectionReader {
  private readonly pushdown: PushdownContext

  constructor(
    private readonly items: Items,
    readonly description: Description,
    capabilities: Capabilities,
    private readonly log: Log
  ) {
    const {
      collection: { typeProperty, typeParents },
      queryables
    } = description
    const visible = new Map([...queryables].filter(([name]) => !items.settings.hidden?.includes(name)))
    this.pushdown = { capabilities, queryables: visible, typeProperty, hierarchy: new TypeHierarchy(typeParents) }
  }

  /** The service may use any order, so the lowest ids are known only when every candidate has been read. */
  async query(query: Query, signal: AbortSignal): Promise<Page> {
    const matches = compileFilter(query.filter, this.description.collection, relates)
    const cut = { after: query.after, limit: query.limit + 1 }
    let kept: FeatureRecord[] = []
    let matched = 0
    await this.crawl(query.filter, signal, features => {
      const found = this.pack(features).filter(matches)
      matched += found.length
      // Copy the matches, since a record would keep its whole page in memory.
      kept = kept.concat(packRecords(found))
      if (kept.length > 2 * cut.limit) kept = packRecords(pageOf(kept, cut).records)
    })
    return { ...pageOf(kept, query), ...(query.count !== false && { matched }) }
  }

  async feature(id: string, signal: AbortSignal): Promise<FeatureRecord | undefined> {
    const { settings, hasDigestIds } = this.items
    // In a URL, "", "." and ".." would name another resource, and half a surrogate pair cannot be encoded.
    if (settings.id === undefined && !hasDigestIds && !/^\.{0,2}$|\p{Surrogate}/u.test(id)) {
      const item = await this.items.one(id, signal)
      if (item !== 'unnamed') return item && this.pack([item])[0]
    }
    let found: Feature | undefined
    await this.crawl(this.mayHaveId(id), signal, features => {
      found ??= features.find(each => String(each.id) === id)
    })
    return found && this.pack([found])[0]
  }

  private mayHaveId(id: string): Expression {
    const name = this.items.settings.id
    if (name === undefined) return TRUE
    const value = this.pushdown.queryables.get(name) === 'integer' ? Number(id) : id
    return { op: 'compare', comparison: '=', left: { kind: 'property', name }, right: { kind: 'literal', value } }
  }

  private pack(features: Feature[]): FeatureRecord[] {
    const visible = features.map(feature => ({ ...feature, properties: this.items.visible(feature.properties) }))
    return packFeatures(visible, this.pushdown.typeProperty)
  }

  private async crawl(filter: Expression, signal: AbortSignal, take: (features: Feature[]) => void): Promise<void> {
    const crawl = new Crawl(this.items, this.description.paging, signal, take)
    for (const { parameters, box } of this.requestsFor(filter)) {
      try {
        await crawl.read(parameters, box)
      } catch (error) {
        if (!isRefusal(error) || Object.keys(parameters).length === 0) throw error
        this.log.debug(
          { collection: this.items.id },
          'the upstream refused a filter that it claims to support; asking without it'
        )
        await crawl.read({}, box)
      }
    }
  }

  /** Requests that together find every match, leaving out any that another one covers. */
  private requestsFor(filter: Expression): Request[] {
    let requests: Request[] = []
    for (const term of termsOf(filter, this.pushdown.hierarchy)) {
      const parameters = pushdownParameters(term, this.pushdown)
      const boxes =
        term.region === null ? [null] : term.region.length > MAX_BOXES ? [term.region.reduce(boxUnion)] : term.region
      for (const box of boxes) {
        // Services refuse a box that leaves the world.
        const request = { parameters, box: box !== null && boxContains(WORLD, box) ? box : null }
        if (!requests.some(other => covers(other, request)))
          requests = [...requests.filter(other => !covers(request, other)), request]
      }
    }
    return requests
  }
}

function covers(outer: Request, inner: Request): boolean {
  return (
    Object.entries(outer.parameters).every(([name, value]) => inner.parameters[name] === value) &&
    (outer.box === null || (inner.box !== null && boxContains(outer.box, inner.box)))
  )
}
