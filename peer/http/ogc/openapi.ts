import type { Catalog, Collection } from '../../../model/feature/collection.js'
import type { AccessRules } from '../../access/access.js'
import { VERSION } from '../../version.js'
import { EVENT_STREAM_TYPE } from '../formats/event-stream.js'
import { collectionPath } from '../server/call.js'
import { PROBLEM_JSON } from '../server/problem.js'
import { GEOJSON_TYPE, JSON_TYPE, OPENAPI_TYPE, SCHEMA_TYPE } from '../server/reply.js'
import { POSITION_HEADER } from './freshness.js'
import { API_DESCRIPTION, API_TITLE, SCHEMA_BY_KIND } from './metadata.js'
import { batchOperations, itemOperations, itemsOperations } from './openapi-writes.js'
import { ITEMS_PARAMETERS, isPropertyParameter } from './parameters.js'
import { UNWATCHABLE_PARAMETERS, WATCH_PARAMETERS } from './watch-request.js'

interface PathItem {
  parameters?: object[]
  get?: { summary: string; security?: object[]; parameters: object[]; responses: object }
}

const QUERY_PARAMETER = { in: 'query', required: false, style: 'form', explode: false }
const FRESHNESS_HEADERS = [
  {
    name: 'Cache-Control',
    in: 'header',
    description: 'max-age=SECONDS bounds the staleness, and no-cache allows none.',
    schema: { type: 'string' }
  },
  {
    name: POSITION_HEADER,
    in: 'header',
    description: 'From the reply to a write that the answer must show.',
    schema: { type: 'integer', format: 'int64' }
  }
]
const LAST_EVENT_ID = {
  name: 'Last-Event-ID',
  in: 'header',
  description: 'The id of the event to resume after.',
  schema: { type: 'string' }
}
const PROBLEM_SCHEMA = {
  type: 'object',
  required: ['title', 'status', 'detail'],
  properties: {
    type: { type: 'string' },
    title: { type: 'string' },
    status: { type: 'integer' },
    detail: { type: 'string' }
  }
}

export function openApi(catalog: Catalog, baseUrl: string, { needsToken, takesWrites }: AccessRules): object {
  const bearer = { type: 'http', scheme: 'bearer' }
  return {
    openapi: '3.0.3',
    info: { title: API_TITLE, description: API_DESCRIPTION, version: VERSION },
    servers: [{ url: baseUrl }],
    security: needsToken ? [{ readToken: [] }] : undefined,
    paths: pathsOf(catalog, takesWrites),
    components: {
      parameters: Object.fromEntries(
        Object.entries(ITEMS_PARAMETERS).map(([name, rest]) => [name, { name, ...QUERY_PARAMETER, ...rest }])
      ),
      responses: {
        problem: {
          description: 'An error, with its cause in `detail`.',
          content: { [PROBLEM_JSON]: { schema: PROBLEM_SCHEMA } }
        }
      },
      securitySchemes: { ...(needsToken && { readToken: bearer }), ...(takesWrites && { writeToken: bearer }) }
    }
  }
}

/** The standard's OpenAPI class asks for the definition in HTML too. */
export function openApiPage(catalog: Catalog, { takesWrites }: AccessRules): string {
  const operations = Object.entries(pathsOf(catalog, takesWrites)).flatMap(([path, item]) =>
    Object.entries(item)
      .filter(([method]) => method !== 'parameters')
      .map(([method, { summary }]: [string, { summary: string }]) => [`${method.toUpperCase()} ${path}`, summary])
  )
  const table = (rows: string[][]): string =>
    `<table>${rows.map(([name, text]) => `<tr><td><code>${escapeHtml(name)}</code><td>${escapeHtml(text)}`).join('\n')}</table>`
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>${API_TITLE} API</title>
<style>body { font: 16px/1.5 system-ui; max-width: 60em; margin: 2em auto; padding: 0 1em } td { padding-right: 2em; vertical-align: top }</style>
<h1>${API_TITLE} API</h1>
<p>${API_DESCRIPTION} The same definition in <a href="api">OpenAPI 3.0</a>.
<h2>Paths</h2>
${table(operations)}
<h2>Parameters of items</h2>
${table([
  ...Object.entries(ITEMS_PARAMETERS).map(([name, { description }]) => [name, description]),
  ['{property}', 'Features whose property has this value.']
])}
</html>`
}

function pathsOf({ collections }: Catalog, takesWrites: boolean): Record<string, PathItem> {
  const format = { name: 'f', ...QUERY_PARAMETER, schema: { type: 'string', enum: ['json', 'html'] } }
  return {
    '/': pathItem('The landing page', JSON_TYPE),
    '/api': pathItem('This definition', OPENAPI_TYPE, [format]),
    '/conformance': pathItem('The conformance classes that hold', JSON_TYPE),
    '/status': pathItem('This peer: its zones, neighbours, cache and counters', JSON_TYPE),
    '/metrics': pathItem('The same figures, for Prometheus', 'text/plain'),
    '/livez': probeItem('Whether the process is alive'),
    '/readyz': probeItem('Whether the peer asks for traffic'),
    '/collections': pathItem('The collections', JSON_TYPE),
    ...(takesWrites && { '/batch': batchOperations() }),
    ...Object.fromEntries(collections.flatMap(collection => collectionPaths(collection, takesWrites)))
  }
}

function collectionPaths(collection: Collection, takesWrites: boolean): Array<[string, PathItem]> {
  const { title, properties } = collection
  const path = collectionPath(collection)
  const byProperty = Object.entries(properties)
    .filter(([name]) => isPropertyParameter(name, collection))
    .map(([name, kind]) => ({ name, ...QUERY_PARAMETER, schema: { type: 'string', ...SCHEMA_BY_KIND[kind] } }))
  // GDAL takes an operation's parameter that is named like a property for equality on it, which `type` is not.
  // Declared on the path, such a parameter means the same in OpenAPI and GDAL leaves it alone.
  const names = Object.keys(ITEMS_PARAMETERS)
  const onPath = names.filter(name => Object.hasOwn(properties, name))
  const onOperation = names.filter(name => !onPath.includes(name))
  const featureId = { name: 'featureId', in: 'path', required: true, schema: { type: 'string' } }
  return [
    [path, pathItem(`The description of ${title}`, JSON_TYPE)],
    [`${path}/queryables`, pathItem(`What filters on ${title} can name`, SCHEMA_TYPE)],
    [`${path}/feature-schema`, pathItem(`What the features of ${title} look like`, SCHEMA_TYPE)],
    [
      `${path}/items`,
      {
        parameters: onPath.map(reference),
        ...pathItem(`The features of ${title}`, GEOJSON_TYPE, [
          ...onOperation.map(reference),
          ...byProperty,
          ...FRESHNESS_HEADERS
        ]),
        ...(takesWrites && itemsOperations(title))
      }
    ],
    [
      `${path}/watch`,
      pathItem(`Events as features of ${title} enter, change in and leave a query`, EVENT_STREAM_TYPE, [
        ...names
          .filter(
            name =>
              name !== 'limit' && !Object.hasOwn(UNWATCHABLE_PARAMETERS, name) && !Object.hasOwn(WATCH_PARAMETERS, name)
          )
          .map(reference),
        ...Object.entries(WATCH_PARAMETERS).map(([name, rest]) => ({ name, ...QUERY_PARAMETER, ...rest })),
        ...byProperty.filter(({ name }) => !Object.hasOwn(WATCH_PARAMETERS, name)),
        LAST_EVENT_ID
      ])
    ],
    [
      `${path}/items/{featureId}`,
      {
        ...pathItem(`One feature of ${title}`, GEOJSON_TYPE, [featureId, ...['properties', 'crs', 'f'].map(reference)]),
        ...(takesWrites && itemOperations(title, featureId))
      }
    ]
  ]
}

function pathItem(summary: string, mediaType: string, parameters = [reference('f')]): PathItem {
  const problem = { $ref: '#/components/responses/problem' }
  const responses = {
    200: {
      description: summary,
      content: { [mediaType]: { schema: { type: mediaType.startsWith('text/') ? 'string' : 'object' } } }
    },
    304: { description: 'Unchanged since the tag in If-None-Match.' },
    400: problem,
    404: problem,
    503: problem,
    504: problem,
    default: problem
  }
  return { get: { summary, parameters, responses } }
}

function probeItem(summary: string): PathItem {
  return {
    get: {
      summary,
      security: [],
      parameters: [],
      responses: { 200: { description: 'Yes.' }, 503: { description: 'No.' } }
    }
  }
}

function reference(name: string): object {
  return { $ref: `#/components/parameters/${name}` }
}

function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, character => `&#${character.charCodeAt(0)};`)
}
