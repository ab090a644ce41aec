import { STATUS_CODES } from 'node:http'
import { DiscoError, type ErrorKind } from '../../../runtime/errors.js'

export const PROBLEM_JSON = 'application/problem+json'

/** An error with its HTTP status. `headers` alternates names and values. */
export class Problem extends Error {
  constructor(
    readonly status: number,
    detail: string,
    readonly headers: readonly string[] = []
  ) {
    super(detail)
  }

  /** The response body, as in RFC 9457. */
  get json(): string {
    return JSON.stringify({
      type: 'about:blank',
      title: STATUS_CODES[this.status],
      status: this.status,
      detail: this.message
    })
  }
}

/**
 * `too-large` is a 400 because in a read the parameters are at fault. `refused` is a 502 because another server refused
 * this peer, which is not the client's fault.
 */
const STATUS_BY_KIND: Record<Exclude<ErrorKind, 'unavailable'>, number> = {
  invalid: 400,
  'not-found': 404,
  'too-large': 400,
  refused: 502,
  internal: 500,
  'read-only': 403,
  conflict: 409,
  changed: 412,
  late: 504
}

export function unavailable(detail: string): Problem {
  return new Problem(503, detail, ['Retry-After', '1'])
}

export function methodNotAllowed(method: string | undefined, allowed: readonly string[]): Problem {
  const list = allowed.join(', ')
  return new Problem(405, `${method} is not supported here, only ${list}.`, ['Allow', list])
}

export function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error
  if (!(error instanceof DiscoError)) return new Problem(500, 'The peer failed to answer. Its log has the cause.')
  return error.kind === 'unavailable'
    ? unavailable(error.message)
    : new Problem(STATUS_BY_KIND[error.kind], error.message)
}

/** Lists the first few names, for an error message that shows the valid choices. */
export function someOf(names: readonly string[]): string {
  return names.slice(0, 12).join(', ') + (names.length > 12 ? `, and ${names.length - 12} more` : '')
}
