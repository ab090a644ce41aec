import { DiscoError, quote } from '../../../runtime/errors.js'

/** What a request's URL asks for. */
export interface Target {
  /** As it was sent, percent-encoded. */
  path: string
  query: string
  /** The path's decoded segments. A trailing slash leaves an empty last one. */
  segments: readonly string[]
  parameters: Map<string, string>
}

const ABSOLUTE_FORM = /^https?:\/\/[^/?]*\/?/i

/** The last path, which is usually the next one too. */
let last: Pick<Target, 'path' | 'segments'> = { path: '/', segments: [''] }

/**
 * Stricter than `URLSearchParams`, which accepts bad percent-encoding and repeated parameters. The peer would then
 * answer a different query from the one that was meant.
 */
export function parseTarget(requestUrl: string): Target {
  const url = requestUrl[0] === '/' ? requestUrl : requestUrl.replace(ABSOLUTE_FORM, '/')
  const mark = url.indexOf('?')
  const path = mark < 0 ? url : url.slice(0, mark)
  const query = mark < 0 ? '' : url.slice(mark + 1)
  const parameters = new Map<string, string>()
  // This is quicker than `split`.
  for (let at = 0, end: number; at < query.length; at = end + 1) {
    end = query.indexOf('&', at)
    if (end < 0) end = query.length
    if (end === at) continue
    const pair = query.slice(at, end)
    const name = nameOf(pair)
    if (parameters.has(name)) throw new DiscoError('invalid', `The parameter ${quote(name)} is given more than once.`)
    const equals = pair.indexOf('=')
    parameters.set(name, equals < 0 ? '' : decodeField(pair.slice(equals + 1)))
  }
  if (path !== last.path) last = { path, segments: path.slice(1).split('/').map(decode) }
  return { path, query, segments: last.segments, parameters }
}

/** The target's query with one parameter set, and the others just as they were sent. */
export function queryWith({ query }: Target, name: string, value: string): string {
  return [
    ...query.split('&').filter(pair => pair !== '' && nameOf(pair) !== name),
    `${name}=${encodeURIComponent(value)}`
  ].join('&')
}

function nameOf(pair: string): string {
  const equals = pair.indexOf('=')
  return decodeField(equals < 0 ? pair : pair.slice(0, equals))
}

function decodeField(text: string): string {
  return decode(text.includes('+') ? text.replaceAll('+', ' ') : text)
}

function decode(text: string): string {
  try {
    return text.includes('%') ? decodeURIComponent(text) : text
  } catch {
    throw new DiscoError('invalid', `${quote(text)} is not percent-encoded UTF-8. Write a percent sign as %25.`)
  }
}
