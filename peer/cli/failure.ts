import { DiscoError, messageOf } from '../../runtime/errors.js'

/** Masks the passwords in URLs and connection strings, for text that may repeat what the user typed. */
export function withoutPasswords(text: string): string {
  return text.replace(/(:\/\/[^\s:/@]*:)\S*@/g, '$1***@').replace(/(password=)[^\s&']+/gi, '$1***')
}

/**
 * Prints the error as one line, with a stack only at debug level, and exits. Control characters are dropped, as the
 * message may come from a file or a server.
 */
export function exitWithError(error: unknown): never {
  let message = messageOf(error)
  if (!(error instanceof DiscoError)) {
    const wantsStack = process.env.DISCO_LOG_LEVEL === 'debug' && error instanceof Error
    message = `Unexpected failure: ${wantsStack ? error.stack : `${message} (DISCO_LOG_LEVEL=debug shows where)`}`
  }
  process.stderr.write(`disco: ${withoutPasswords(message).replace(/[^\P{Cc}\n]/gu, ' ')}\n`)
  process.exit(1)
}
