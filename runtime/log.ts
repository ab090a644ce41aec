/** The part of a pino logger that the layers use. */
export type Log = Record<'debug' | 'info' | 'warn' | 'error', (fields: object, message: string) => void>

export const silentLog: Log = { debug() {}, info() {}, warn() {}, error() {} }
