export const ERROR_KINDS = [
  'invalid',
  'not-found',
  'too-large',
  'refused',
  'unavailable',
  'internal',
  'read-only',
  'conflict',
  'changed',
  'late'
] as const

/**
 * - `invalid`: the caller's input is wrong.
 * - `not-found`: no such collection, feature or file.
 * - `too-large`: past a stated limit.
 * - `refused`: a wrong secret, protocol version or data set.
 * - `unavailable`: a back end or peer cannot be reached now; a retry may work.
 * - `internal`: a fault of ours.
 * - `read-only`: a write to something that takes none.
 * - `conflict`: a write clashes with the data: its id is taken, it breaks a constraint, or its key was used for
 *   another.
 * - `changed`: the feature is not at the version that a write named.
 * - `late`: a query's deadline passed.
 */
export type ErrorKind = (typeof ERROR_KINDS)[number]

/** A failure whose message is written for the user. It is shown as it is, without a stack, and holds no secret. */
export class DiscoError extends Error {
  override readonly name = 'DiscoError'

  constructor(
    readonly kind: ErrorKind,
    message: string,
    options?: ErrorOptions
  ) {
    super(message, options)
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

export function lateError(): DiscoError {
  return new DiscoError('late', "The query's deadline passed before its answer was complete.")
}

/** Whether the source was unavailable or too slow. A stale or partial answer may stand in after such a failure. */
export function isOutOfReach(error: unknown): error is DiscoError {
  return error instanceof DiscoError && (error.kind === 'unavailable' || error.kind === 'late')
}

/** A user's text as it is shown in a message: quoted, escaped and short. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 60 ? `${text.slice(0, 60)}…` : text)
}
