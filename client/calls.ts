/** The border between the SDK and the app's own code. */
import { DiscoError, messageOf } from '../runtime/errors.js'

/** Settles as the work does, unless the signal aborts first. The work goes on: others may share it. */
export function unlessAborted<Result>(work: Promise<Result>, signal: AbortSignal | undefined): Promise<Result> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal!.reason as Error)
    // First, so that the work's failure is handled even if the signal is none.
    work.finally(() => signal?.removeEventListener('abort', abort)).then(resolve, reject)
    if (signal?.aborted) abort()
    signal?.addEventListener('abort', abort)
  })
}

/** A handler that throws must not keep the next event from being told. */
export function tell<Event>(handler: ((event: Event) => void) | undefined, event: Event): void {
  try {
    handler?.(event)
  } catch (error) {
    console.error(error)
  }
}

export function asDiscoError(error: unknown): DiscoError {
  return error instanceof DiscoError ? error : new DiscoError('internal', messageOf(error), { cause: error })
}

/** A misspelt member would otherwise be passed over without a word. */
export function checkMembers(taker: string, given: object, known: readonly string[]): void {
  check(typeof given === 'object' && given !== null, `${taker} takes an object, with any of ${known.join(', ')}.`)
  for (const name of Object.keys(given))
    check(known.includes(name), `${taker} takes no "${name}", only ${known.join(', ')}.`)
}

export function check(isRight: boolean, message: string): asserts isRight {
  if (!isRight) throw new DiscoError('invalid', message)
}
