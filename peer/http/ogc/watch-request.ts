import type { Collection } from '../../../model/feature/collection.js'
import { FEATURE_EVENTS, type FeatureEventKind, type RuleRequest } from '../../../push/rules/events.js'
import { parseDurationMs } from '../../../runtime/durations.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import { isNumberText } from '../../../runtime/scanner.js'
import type { Parameter } from '../server/route.js'
import { parseItemsRequest } from './items-request.js'
import {
  ITEMS_PARAMETERS,
  type ParameterDefinition,
  isItemsParameter,
  isPropertyParameter,
  propertyParameters,
  queryParameter
} from './parameters.js'

/** What /watch takes in addition to the parameters of /items. */
const WATCH_PARAMETERS = {
  within: { description: 'The deadline of each push, such as 500ms or 2s.', schema: { type: 'string', default: '1s' } },
  ids: { description: 'Only the features with these ids.', schema: { type: 'array', items: { type: 'string' } } },
  events: {
    description: 'Only these events.',
    schema: { type: 'array', items: { type: 'string', enum: FEATURE_EVENTS } }
  },
  tolerance: {
    description: 'No update until a feature has moved this many metres.',
    schema: { type: 'number', minimum: 0 }
  },
  cursor: {
    description: 'The id of the event to resume after. The Last-Event-ID header takes precedence.',
    schema: { type: 'string' }
  }
} satisfies Record<string, ParameterDefinition>

/** The parameters of /items that make no sense for a watch, and why. */
const UNWATCHABLE_PARAMETERS = {
  nearest: 'nearest cannot be watched. Use radius.',
  explain: 'A watch has no plan to explain. Ask items for it.',
  partial: 'A watch is never partial.',
  after: 'A watch has no pages, so it takes no after. To resume one, send Last-Event-ID.'
}

const LAST_EVENT_ID: Parameter = {
  name: 'Last-Event-ID',
  in: 'header',
  description: 'The id of the event to resume after.',
  schema: { type: 'string' }
}

/** Everything that a collection's /watch takes, for the OpenAPI document. It omits `limit`, which has no effect. */
export function watchParameters(collection: Collection): Parameter[] {
  const isInherited = (name: string): boolean => !Object.hasOwn(WATCH_PARAMETERS, name)
  const fromItems = Object.keys(ITEMS_PARAMETERS).filter(
    name => isInherited(name) && name !== 'limit' && !Object.hasOwn(UNWATCHABLE_PARAMETERS, name)
  )
  const others = [
    ...Object.entries(WATCH_PARAMETERS),
    ...propertyParameters(collection).filter(([name]) => isInherited(name))
  ]
  return [...fromItems, ...others.map(([name, definition]) => queryParameter(name, definition)), LAST_EVENT_ID]
}

export function parseWatchRequest(
  parameters: ReadonlyMap<string, string>,
  collection: Collection
): { rule: RuleRequest; properties?: string[] } {
  const query = new Map([...parameters].filter(([name]) => !Object.hasOwn(WATCH_PARAMETERS, name)))
  for (const [name, reason] of Object.entries(UNWATCHABLE_PARAMETERS))
    if (query.has(name)) throw new DiscoError('invalid', reason)
  const unknown = [...query.keys()].find(name => !isItemsParameter(name) && !isPropertyParameter(name, collection))
  if (unknown !== undefined) {
    throw new DiscoError(
      'invalid',
      `Unknown parameter ${quote(unknown)}. ` +
        `A watch takes those of items, and ${Object.keys(WATCH_PARAMETERS).join(', ')}.`
    )
  }
  const { filter, properties } = parseItemsRequest(query, collection)
  const optional = <Value>(
    name: keyof typeof WATCH_PARAMETERS,
    expected: string,
    parse: (text: string) => Value | undefined
  ): Value | undefined => {
    const text = parameters.get(name)
    const value = text === undefined ? undefined : parse(text)
    if (text === undefined || value !== undefined) return value
    throw new DiscoError('invalid', `${name} must be ${expected}, not ${quote(text)}.`)
  }
  const rule: RuleRequest = {
    collection: collection.id,
    filter,
    withinMs: optional('within', 'a duration with its unit, such as 500ms or 2s', parseDurationMs),
    toleranceMeters: optional('tolerance', 'a number of metres', text =>
      isNumberText(text) ? Number(text) : undefined
    ),
    ids: optional('ids', 'one or more ids, separated by commas', text => (text === '' ? undefined : text.split(','))),
    events: parameters
      .get('events')
      ?.split(',')
      .map(kind => kind.trim() as FeatureEventKind)
  }
  return { rule, properties }
}
