import { STATUS_CODES } from 'node:http'
import { DiscoError, type ErrorKind } from '../../../runtime/errors.js'

export const PROBLEM_JSON = 'application/problem+json'

/** A refusal in HTTP's own terms. `headers` alternates names and values. */
export class Problem extends Error {
  constructor(
    readonly status: number,
    detail: string,
    readonly headers: readonly string[] = []
  ) {
    super(detail)
  }

  /** RFC 9457. */
  get json(): string {
    return JSON.stringify({
      type: 'about:blank',
      title: STATUS_CODES[this.status],
      status: this.status,
      detail: this.message
    })
  }
}

/** A read's `too-large` is a fault of its parameters. `refused` was said to this peer, not to its client. */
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

export function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error
  if (!(error instanceof DiscoError)) return new Problem(500, 'The peer failed to answer. Its log has the cause.')
  return error.kind === 'unavailable'
    ? unavailable(error.message)
    : new Problem(STATUS_BY_KIND[error.kind], error.message)
}

/** Some of many names, for a message that says what would have been right. */
export function someOf(names: readonly string[]): string {
  return names.slice(0, 12).join(', ') + (names.length > 12 ? `, and ${names.length - 12} more` : '')
}
