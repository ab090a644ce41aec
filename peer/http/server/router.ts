import type { Catalog, Collection } from '../../../model/feature/collection.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import { someOf } from './problem.js'
import { type FormatNames, type PathSegment, type Route, type RouteTable, segmentsOf } from './route.js'
import type { Target } from './target.js'

export const READ_METHODS = ['GET', 'HEAD', 'OPTIONS']

const JSON_ONLY: FormatNames[] = [{ names: ['json'] }]

type Subject = Catalog | Collection

export interface RouteMatch {
  route: Route<Subject>
  subject: Subject
  pathParameters: Record<string, string>
}

interface Pattern {
  route: Route<Subject>
  segments: PathSegment[]
}

/** Finds a request's entry in a route table. Paths are parsed once, so that matching only compares strings. */
export class Router {
  private readonly rootPatterns: Pattern[]
  private readonly collectionPatterns: Pattern[]
  private readonly unqueuedByPath: Map<string, Route<Catalog>>

  constructor({ root, collection }: RouteTable) {
    this.rootPatterns = root.filter(({ probe }) => probe === undefined).map(patternOf)
    this.collectionPatterns = collection.map(patternOf)
    this.unqueuedByPath = new Map(root.filter(route => route.skipsLoadShedder).map(route => [route.path, route]))
  }

  /** The route with `skipsLoadShedder` that a request's URL names, if any. This does not parse the URL. */
  findUnqueued(url = ''): Route<Catalog> | undefined {
    const mark = url.indexOf('?')
    return this.unqueuedByPath.get(mark < 0 ? url : url.slice(0, mark))
  }

  /** Throws `not-found` if there is no such route or collection. One trailing slash is ignored. */
  find({ path, segments }: Target, catalog: Catalog): RouteMatch {
    const end = segments.at(-1) === '' ? segments.length - 1 : segments.length
    const isInCollection = end > 1 && segments[0] === 'collections'
    const subject = isInCollection ? findCollection(catalog, segments[1]) : catalog
    const start = isInCollection ? 2 : 0
    for (const pattern of isInCollection ? this.collectionPatterns : this.rootPatterns) {
      if (matches(pattern, segments, start, end))
        return { route: pattern.route, subject, pathParameters: pathParametersOf(pattern, segments, start) }
    }
    throw new DiscoError(
      'not-found',
      `There is nothing at ${quote(path)}. The links at / and /collections lead to all there is.`
    )
  }
}

/** The methods for a route's `Allow` header. */
export function allowedMethods({ read, writes = {} }: Route<Subject>, takesWrites: boolean): string[] {
  return [...(read === undefined ? ['OPTIONS'] : READ_METHODS), ...(takesWrites ? Object.keys(writes) : [])]
}

export function checkFormat({ formats = JSON_ONLY }: Route<Subject>, { parameters }: Target): void {
  const asked = parameters.get('f')
  if (asked === undefined || formats.some(({ names }) => names.includes(asked))) return
  const known = formats.flatMap(({ names }) => names)
  throw new DiscoError('invalid', `f can only be ${known.join(' or ')} here, not ${quote(asked)}.`)
}

export function checkParameters(known: readonly string[], { parameters }: Target): void {
  for (const name of parameters.keys()) {
    if (!known.includes(name))
      throw new DiscoError('invalid', `Unknown parameter ${quote(name)}. This path takes only: ${known.join(', ')}.`)
  }
}

/** The cast is safe because `find` pairs root routes only with the catalog, and the others only with a collection. */
function patternOf(route: Route<Catalog> | Route<Collection>): Pattern {
  return { route: route as Route<Subject>, segments: segmentsOf(route.path) }
}

function matches({ segments: expected }: Pattern, segments: readonly string[], start: number, end: number): boolean {
  const extra = end - start - expected.length
  if (extra < 0 || (extra > 0 && expected.at(-1)?.kind !== 'rest')) return false
  return expected.every(({ kind, name }, i) => kind !== 'literal' || name === segments[start + i])
}

function pathParametersOf(
  { segments: expected }: Pattern,
  segments: readonly string[],
  start: number
): Record<string, string> {
  const values: Record<string, string> = {}
  expected.forEach(({ kind, name }, i) => {
    if (kind !== 'literal') values[name] = kind === 'rest' ? segments.slice(start + i).join('/') : segments[start + i]
  })
  return values
}

function findCollection({ collections }: Catalog, wanted: string): Collection {
  const collection = collections.find(({ id }) => id === wanted)
  if (collection !== undefined) return collection
  const known = someOf(collections.map(({ id }) => id))
  throw new DiscoError('not-found', `There is no collection ${quote(wanted)}. This peer serves: ${known}.`)
}
