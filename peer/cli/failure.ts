import { DiscoError, messageOf } from '../../runtime/errors.js'

/** For text that may repeat what the user typed. */
export function withoutPasswords(text: string): string {
  return text.replace(/(:\/\/[^\s:/@]*:)\S*@/g, '$1***@').replace(/(password=)[^\s&']+/gi, '$1***')
}

/**
 * One line, and no stack unless asked for. Control characters are dropped, as the message may come from a file or a
 * server.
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
