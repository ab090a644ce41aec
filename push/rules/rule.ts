import type { Region } from '../../model/change/feed.js'
import { hashOf } from '../../model/feature/version.js'
import { type Matcher, compileFilter } from '../../model/filter/evaluate.js'
import { encodeExpression } from '../../model/filter/expression-codec.js'
import type { Relate } from '../../model/filter/predicates/spatial.js'
import { termsOf } from '../../model/filter/terms.js'
import type { Layouts } from '../../model/grid/cells.js'
import { DiscoError } from '../../runtime/errors.js'
import { FEATURE_EVENTS, type FeatureEventKind, type RuleRequest } from './events.js'
import { type IndexKey, keysOf } from './matching/keys.js'

const DEFAULT_WITHIN_MS = 1000
const MAX_WITHIN_MS = 24 * 3600_000
const encoder = new TextEncoder()

/** A rule, checked and made ready for matching. */
export interface Rule {
  request: RuleRequest
  /** It may throw a `Deferral`. */
  matches: Matcher
  /** Every member touches this region. */
  region: Region
  /** If given, every member has one of these keys, and the rule is indexed by them instead of by its region. */
  keys?: IndexKey[]
  events: Record<FeatureEventKind, boolean>
  withinMs: number
  /** Equal for rules that give the same events from the same data. */
  fingerprint: string
}

export interface RuleContext {
  dataset: string
  layouts: Layouts
  relate: Relate
}

export function compileRule(request: RuleRequest, { dataset, layouts, relate }: RuleContext): Rule {
  const { filter, ids, events = FEATURE_EVENTS, toleranceMeters = 0, withinMs = DEFAULT_WITHIN_MS } = request
  const layout = layouts.of(request.collection)
  if (!(withinMs > 0 && withinMs <= MAX_WITHIN_MS))
    throw invalid("A rule's deadline must be more than 0 and at most 24 hours.")
  if (!(toleranceMeters >= 0 && toleranceMeters < Infinity))
    throw invalid("A rule's tolerance must be a number of metres, 0 or more.")
  if (events.length === 0 || !events.every(kind => FEATURE_EVENTS.includes(kind)))
    throw invalid("A rule's events must be one or more of enter, update and leave.")
  if (ids?.length === 0) throw invalid('A rule that follows single features needs at least one id.')
  const terms = termsOf(filter, layout.hierarchy)
  const region = terms.some(term => term.region === null) ? null : terms.flatMap(term => term.region!)
  const matchesFilter = compileFilter(filter, layout.collection, relate, { mayDefer: true })
  const idSet = ids && new Set(ids)
  const idKeys = idSet && [...idSet].map((value): IndexKey => ({ field: 'id', value }))
  const chosen = { enter: events.includes('enter'), update: events.includes('update'), leave: events.includes('leave') }
  const identity = [
    dataset,
    request.collection,
    encodeExpression(filter),
    idSet && [...idSet].sort(),
    chosen,
    toleranceMeters
  ]
  return {
    request,
    matches: idSet === undefined ? matchesFilter : record => idSet.has(String(record.id)) && matchesFilter(record),
    region,
    keys: idKeys ?? (region === null ? keysOf(terms, layout) : undefined),
    events: chosen,
    withinMs,
    fingerprint: hashOf(encoder.encode(JSON.stringify(identity))).slice(0, 12)
  }
}

function invalid(message: string): DiscoError {
  return new DiscoError('invalid', message)
}
