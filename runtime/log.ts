/** The part of a pino logger that is used, so that the portable folders need not import pino. */
export type Log = Record<'debug' | 'info' | 'warn' | 'error', (fields: object, message: string) => void>

export const silentLog: Log = { debug() {}, info() {}, warn() {}, error() {} }
