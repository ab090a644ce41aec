// Builds the OpenAPI document, and its HTML page, from the route table.
import type { Catalog } from '../../../model/feature/collection.js'
import type { AccessRules } from '../../access/access.js'
import { VERSION } from '../../version.js'
import { collectionPath } from '../server/call.js'
import { POSITION_HEADER } from '../server/headers.js'
import { PROBLEM_JSON } from '../server/problem.js'
import {
  type Parameter,
  type ReadOperation,
  type Route,
  type RouteTable,
  type WriteOperation,
  segmentsOf
} from '../server/route.js'
import { API_DESCRIPTION, API_TITLE } from './metadata.js'
import { ITEMS_PARAMETERS, queryParameter } from './parameters.js'
import { IDEMPOTENCY_KEY } from './write-schemas.js'

type Operation = { summary: string } & Record<string, unknown>

interface PathItem {
  path: string
  parameters: object[] | undefined
  /** By method, in lower case. */
  operations: Record<string, Operation>
}

const PAGE_STYLE =
  'body { font: 16px/1.5 system-ui; max-width: 60em; margin: 2em auto; padding: 0 1em } ' +
  'td { padding-right: 2em; vertical-align: top }'
const PROBLEM = { $ref: '#/components/responses/problem' }
const READ_FAILURES = [400, 404, 503, 504, 'default']
const WRITE_FAILURES = [400, 401, 403, 404, 409, 412, 413, 415, 503, 'default']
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

export function openApi(
  routes: RouteTable,
  catalog: Catalog,
  baseUrl: string,
  { needsToken, takesWrites }: AccessRules
): object {
  const bearer = { type: 'http', scheme: 'bearer' }
  return {
    openapi: '3.0.3',
    info: { title: API_TITLE, description: API_DESCRIPTION, version: VERSION },
    servers: [{ url: baseUrl }],
    security: needsToken ? [{ readToken: [] }] : undefined,
    paths: Object.fromEntries(
      pathItems(routes, catalog, takesWrites).map(({ path, parameters, operations }) => [
        path,
        { parameters, ...operations }
      ])
    ),
    components: {
      parameters: Object.fromEntries(
        Object.entries(ITEMS_PARAMETERS).map(([name, definition]) => [name, queryParameter(name, definition)])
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

/** The `oas30` conformance class asks for the definition in HTML too. */
export function openApiPage(routes: RouteTable, catalog: Catalog, { takesWrites }: AccessRules): string {
  const operations = pathItems(routes, catalog, takesWrites).flatMap(({ path, operations }) =>
    Object.entries(operations).map(([method, { summary }]) => [`${method.toUpperCase()} ${path}`, summary])
  )
  const row = ([name, text]: string[]): string => `<tr><td><code>${escapeHtml(name)}</code><td>${escapeHtml(text)}`
  const table = (rows: string[][]): string => `<table>${rows.map(row).join('\n')}</table>`
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>${API_TITLE} API</title>
<style>${PAGE_STYLE}</style>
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

/** Each collection gets paths of its own, because its properties are parameters. */
function pathItems(routes: RouteTable, catalog: Catalog, takesWrites: boolean): PathItem[] {
  return [
    ...routes.root.map(route => pathItem('', route, catalog, takesWrites)),
    ...catalog.collections.flatMap(collection =>
      routes.collection.map(route => pathItem(collectionPath(collection), route, collection, takesWrites))
    )
  ].filter(({ operations }) => Object.keys(operations).length > 0)
}

function pathItem<Subject>(prefix: string, route: Route<Subject>, subject: Subject, takesWrites: boolean): PathItem {
  const { probe, read, writes = {} } = route
  const onPath = route.declaredOnPath?.(subject)
  const pathParameters = segmentsOf(route.path)
    .filter(({ kind }) => kind !== 'literal')
    .map(({ name }) => ({ name, in: 'path', required: true, schema: { type: 'string' } }))
  const describe = (parameters: readonly Parameter[]): object[] => [
    ...pathParameters,
    ...parameters
      .filter(parameter => typeof parameter !== 'string' || onPath?.includes(parameter) !== true)
      .map(parameter => parameterObject(parameter, route))
  ]
  const operations: PathItem['operations'] = {}
  if (probe !== undefined) operations.get = probeOperation(probe.summary)
  if (read !== undefined) {
    const parameters = typeof read.parameters === 'function' ? read.parameters(subject) : read.parameters
    operations.get = readOperation(read, subject, describe(parameters))
  }
  for (const [method, write] of takesWrites ? Object.entries(writes) : [])
    operations[method.toLowerCase()] = writeOperation(
      write,
      subject,
      describe([...(write.headers ?? []), IDEMPOTENCY_KEY])
    )
  return {
    path: prefix + route.path.replace('+}', '}'),
    parameters: onPath?.map(name => parameterObject(name, route)),
    operations
  }
}

/** The shared definition of `f` offers only JSON, so a route with more formats gets its own. */
function parameterObject(parameter: Parameter, { formats = [] }: Pick<Route<unknown>, 'formats'>): object {
  if (typeof parameter !== 'string') return parameter
  if (parameter !== 'f' || formats.length <= 1) return { $ref: `#/components/parameters/${parameter}` }
  return queryParameter('f', { schema: { type: 'string', enum: formats.map(({ names }) => names[0]) } })
}

function probeOperation(summary: string): Operation {
  return {
    summary,
    security: [],
    parameters: [],
    responses: { 200: { description: 'Yes.' }, 503: { description: 'No.' } }
  }
}

function readOperation<Subject>(read: ReadOperation<Subject>, subject: Subject, parameters: object[]): Operation {
  const summary = read.summary(subject)
  return {
    summary,
    parameters,
    responses: {
      200: { description: summary, content: contentOf(read.mediaTypes) },
      304: { description: 'Unchanged since the tag in If-None-Match.' },
      ...problemResponses(READ_FAILURES)
    }
  }
}

function writeOperation<Subject>(
  { summary, body, success }: WriteOperation<Subject>,
  subject: Subject,
  parameters: object[]
): Operation {
  return {
    summary: summary(subject),
    security: [{ writeToken: [] }],
    parameters,
    requestBody: body && { required: true, content: { [body.mediaType]: { schema: body.schema } } },
    responses: {
      [success.status]: {
        description: 'The back end has committed it.',
        headers: {
          [POSITION_HEADER]: {
            description: 'A read that sends this back shows the write, at any peer.',
            schema: { type: 'integer', format: 'int64' }
          }
        },
        content: success.mediaType === undefined ? undefined : contentOf([success.mediaType])
      },
      ...problemResponses(WRITE_FAILURES)
    }
  }
}

function contentOf(mediaTypes: readonly string[]): object {
  return Object.fromEntries(
    mediaTypes.map(mediaType => [mediaType, { schema: { type: mediaType.startsWith('text/') ? 'string' : 'object' } }])
  )
}

function problemResponses(statuses: Array<number | string>): object {
  return Object.fromEntries(statuses.map(status => [status, PROBLEM]))
}

function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, character => `&#${character.charCodeAt(0)};`)
}
