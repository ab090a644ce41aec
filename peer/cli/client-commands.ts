// `disco status` and `disco query`, and what `disco watch` shares with them.
import { Command, InvalidArgumentError, Option } from 'commander'
import { type Json, stringifyJson } from '../../model/feature/json.js'
import type { Plan } from '../../model/query/plan.js'
import { DiscoError } from '../../runtime/errors.js'
import { DEFAULT_HTTP } from '../defaults.js'
import { HTTP_LIMITS } from '../http/server/limits.js'
import { someOf } from '../http/server/problem.js'
import { ApiClient } from './api-client.js'
import { exitWithError } from './failure.js'
import { planText } from './plan-text.js'

interface QueryFlags {
  url: string
  limit?: number
  explain?: boolean
  maxAge?: string
  partial?: boolean
  format: 'geojson' | 'lines' | 'count'
}

/** Each flag passes its value to the parameter of /items that has the same name. */
export const PARAMETER_FLAGS = {
  bbox: ['w,s,e,n', 'features that touch this box'],
  type: ['a,b', 'features of these types or their subtypes'],
  filter: ['cql2', 'a CQL2 expression, as text or JSON'],
  datetime: ['time', 'an instant, or an interval START/END'],
  near: ['lon,lat', 'the centre for --radius and --nearest'],
  radius: ['metres', 'features within this distance'],
  nearest: ['k', 'this many features, the nearest'],
  properties: ['a,b', 'return only these properties']
}

const PARTIAL_EXIT_CODE = 3

export const TOKEN_NOTE =
  'A read token is taken from DISCO_READ_TOKEN, or from the file that DISCO_READ_TOKEN_FILE names.'

export function statusCommand(): Command {
  return clientCommand('status')
    .description("print a peer's zones, neighbours, cache and counters as JSON")
    .addHelpText(
      'after',
      `\n${TOKEN_NOTE}\n\nExamples:\n  disco status\n  disco status --url http://127.0.0.1:8081 | jq .cache`
    )
    .action(async ({ url }: { url: string }) => {
      const { body } = await new ApiClient(url).get('/status', 'peerId')
      await print(`${JSON.stringify(body, null, 2)}\n`)
    })
}

export function queryCommand(): Command {
  const command = clientCommand('query')
    .description('print the features that match, following every page')
    .argument('[collection]', 'may be left out if the peer serves only one')
  for (const [name, [value, description]] of Object.entries(PARAMETER_FLAGS))
    command.option(`--${name} <${value}>`, description)
  return command
    .option('--limit <n>', 'stop after this many features (default: all)', parseLimit)
    .option('--explain', 'print how the first page was answered, in place of the features')
    .option('--within <duration>', 'the deadline of each page, such as 500ms')
    .option('--partial', 'print what can be had in time, name the missing boxes, and exit with 3 if there are any')
    .option(
      '--max-age <seconds>',
      'fail rather than print anything staler; 0 demands every committed change',
      parseSeconds
    )
    .addOption(
      new Option('--format <format>', 'a FeatureCollection, a feature a line, or their number')
        .choices(['geojson', 'lines', 'count'])
        .default('geojson')
    )
    .addHelpText(
      'after',
      `
${TOKEN_NOTE}

Examples:
  disco query city --bbox 6.08,50.773,6.087,50.778 --type amenity > amenities.geojson
  disco query city --near 6.0839,50.7753 --nearest 5 --type amenity/cafe --properties name --format lines
  disco query city --filter "name LIKE 'Dom%'" --format count`
    )
    .action(query)
}

export function clientCommand(name: string): Command {
  return new Command(name).option(
    '--url <url>',
    "the peer's HTTP address",
    `http://${DEFAULT_HTTP.host}:${DEFAULT_HTTP.port}`
  )
}

function parseLimit(text: string): number {
  if (!/^0*[1-9]\d*$/.test(text)) throw new InvalidArgumentError('It must be a whole number, 1 or more.')
  return Number(text)
}

function parseSeconds(text: string): string {
  if (!/^\d+(\.\d+)?$/.test(text)) throw new InvalidArgumentError('It must be a number of seconds, such as 5 or 0.2.')
  return text
}

async function query(
  collection: string | undefined,
  { url, limit = Infinity, maxAge, format, explain, partial, ...parameters }: QueryFlags
): Promise<void> {
  const client = new ApiClient(url, maxAge)
  const path = `/collections/${encodeURIComponent(collection ?? (await onlyCollection(client)))}/items`
  const search = searchOf(parameters)
  if (partial === true) search.set('partial', 'true')
  if (format === 'count' && explain !== true) {
    const {
      body: { numberMatched }
    } = await client.get(`${path}?${search.toString()}&limit=1`, 'features')
    if (typeof numberMatched === 'number') return print(`${Math.min(numberMatched, limit)}\n`)
  }
  search.set('limit', String(Math.min(limit, HTTP_LIMITS.pageFeatures)))
  if (explain === true) {
    const { body } = await client.get(`${path}?${search.toString()}&explain=true`, 'explain')
    return print((body.explain as unknown as Plan[]).map(planText).join('\n'))
  }
  let count = 0
  const missing = new Set<string>()
  const cacheStatuses = new Set<string>()
  for (let next: string | undefined = `?${search.toString()}`; next !== undefined && count < limit;) {
    const { body, cacheStatus } = await client.get(path + next, 'features')
    const features = (body.features as Json[]).slice(0, limit - count).map(stringifyJson)
    if (format === 'lines') await print(features.map(feature => `${feature}\n`).join(''))
    if (format === 'geojson') {
      if (cacheStatuses.size === 0) await print('{"type":"FeatureCollection","features":[')
      await print(features.map((feature, i) => `${count + i === 0 ? '' : ','}\n${feature}`).join(''))
    }
    count += features.length
    for (const box of (body.missing ?? []) as Json[]) missing.add(stringifyJson(box))
    cacheStatuses.add(/(?<=fwd=)\w+|hit/.exec(cacheStatus ?? '')?.[0] ?? 'unknown')
    // Only the link's query is taken, so the token goes to no other host, and the peer's public URL need not be
    // reachable.
    const href = (body.links as Array<{ rel: string; href: string }> | undefined)?.find(
      ({ rel }) => rel === 'next'
    )?.href
    next = href === undefined ? undefined : new URL(href).search
  }
  const boxes = `[${[...missing].join(',')}]`
  if (missing.size > 0) {
    process.stderr.write(`disco: The answer is partial. Features may be missing in ${boxes}.\n`)
    process.exitCode = PARTIAL_EXIT_CODE
  }
  if (format === 'count') return print(`${count}\n`)
  if (format === 'geojson') await print(missing.size === 0 ? '\n]}\n' : `\n],"missing":${boxes}}\n`)
  if (process.stderr.isTTY) process.stderr.write(`Features: ${count}. Cache: ${[...cacheStatuses].join(', ')}.\n`)
}

export function searchOf(parameters: Record<string, string>): URLSearchParams {
  const search = new URLSearchParams(parameters)
  if (search.get('filter')?.trimStart().startsWith('{') === true) search.set('filter-lang', 'cql2-json')
  return search
}

export async function onlyCollection(client: ApiClient): Promise<string> {
  const { body } = await client.get('/collections', 'collections')
  const ids = (body.collections as Array<{ id: string }>).map(({ id }) => id)
  if (ids.length !== 1)
    throw new DiscoError('invalid', `Name the collection to query. This peer serves: ${someOf(ids)}.`)
  return ids[0]
}

/**
 * Resolves once stdout has taken the text. If the reader closes the pipe early, as `head` does, the command exits with
 * success.
 */
export function print(text: string): Promise<void> {
  return new Promise(resolve =>
    process.stdout.write(text, error => {
      if (error == null) resolve()
      else if ((error as NodeJS.ErrnoException).code === 'EPIPE') process.exit(0)
      else exitWithError(new DiscoError('unavailable', `Cannot write the output: ${error.message}.`))
    })
  )
}
