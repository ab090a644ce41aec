/** Where the SDK meets the app's code: it checks arguments, honours signals and calls handlers. */
import { DiscoError, messageOf } from '../runtime/errors.js'

/** Settles as `work` does, unless the signal aborts first. The work is not cancelled, as other calls may share it. */
export function unlessAborted<Result>(work: Promise<Result>, signal: AbortSignal | undefined): Promise<Result> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal!.reason as Error)
    // This comes first, so that a rejection of `work` is handled even if `signal` is not a real signal and throws
    // below.
    work.finally(() => signal?.removeEventListener('abort', abort)).then(resolve, reject)
    if (signal?.aborted) abort()
    signal?.addEventListener('abort', abort)
  })
}

/** Calls one of the app's handlers. What it throws is logged, so that later events are still delivered. */
export function callHandler<Event>(handler: ((event: Event) => void) | undefined, event: Event): void {
  try {
    handler?.(event)
  } catch (error) {
    console.error(error)
  }
}

export function asDiscoError(error: unknown): DiscoError {
  return error instanceof DiscoError ? error : new DiscoError('internal', messageOf(error), { cause: error })
}

/** Rejects unknown keys, since a misspelt option would otherwise be ignored silently. */
export function checkKeys(subject: string, given: object, known: readonly string[]): void {
  checkArgument(
    typeof given === 'object' && given !== null,
    `${subject} takes an object, with any of ${known.join(', ')}.`
  )
  for (const name of Object.keys(given))
    checkArgument(known.includes(name), `${subject} takes no "${name}", only ${known.join(', ')}.`)
}

export function checkArgument(isValid: boolean, message: string): asserts isValid {
  if (!isValid) throw new DiscoError('invalid', message)
}
