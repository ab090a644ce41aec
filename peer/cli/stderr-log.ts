import { pino } from 'pino'
import type { ImportProgress } from '../../backend/options.js'
import { messageOf } from '../../runtime/errors.js'
import type { Log } from '../../runtime/log.js'
import type { LogSettings } from '../options.js'

const CLEAR_LINE = '\r\x1b[K'
const BAR_WIDTH = 30
const REDRAW_MS = 100
const PROGRESS_LOG_MS = 2000

/** Everything that a peer writes to stderr: its log, and the progress of an import. */
export class StderrLog {
  readonly log: Log
  private readonly drawsBar: boolean
  private isBarShown = false
  private progressAtMs = -Infinity

  /** `base` goes into every line. */
  constructor({ logLevel = 'info', logFormat = process.stderr.isTTY ? 'text' : 'json' }: LogSettings, base?: object) {
    this.drawsBar = process.stderr.isTTY && logFormat === 'text' && logLevel !== 'silent'
    this.log = pino(
      {
        level: logLevel,
        base,
        timestamp: pino.stdTimeFunctions.isoTime,
        formatters: { level: level => ({ level }) },
        serializers: { err: messageOf, error: messageOf }
      },
      {
        write: line => {
          this.clearBar()
          process.stderr.write(logFormat === 'json' ? line : readable(line))
        }
      }
    )
  }

  /** Logs what Node would otherwise print, or end the process for. */
  takeProcessEvents(): void {
    const { log } = this
    // A peer keeps running when whatever reads its output goes away.
    for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})
    process.on('warning', ({ message }) => log.debug({ warning: message }, 'runtime warning'))
    process.on('unhandledRejection', error => {
      log.warn({ error: messageOf(error) }, 'a background task failed')
      if (error instanceof Error) log.debug({ stack: error.stack }, 'where it failed')
    })
  }

  showProgress({ fraction, features, done }: ImportProgress): void {
    if (done) return this.clearBar()
    if (Date.now() - this.progressAtMs < (this.drawsBar ? REDRAW_MS : PROGRESS_LOG_MS)) return
    this.progressAtMs = Date.now()
    const percent = Math.floor(100 * fraction)
    if (!this.drawsBar) return this.log.info({ percent, features }, 'importing')
    const bar = '#'.repeat(Math.round(BAR_WIDTH * fraction)).padEnd(BAR_WIDTH, '.')
    process.stderr.write(`${CLEAR_LINE}Importing [${bar}] ${percent}%, ${features.toLocaleString('en')} features`)
    this.isBarShown = true
  }

  clearBar(): void {
    if (this.isBarShown) process.stderr.write(CLEAR_LINE)
    this.isBarShown = false
  }
}

/**
 * Turns a JSON log line into text. Values are quoted and control characters dropped, so that none can forge a line or
 * control the terminal.
 */
function readable(line: string): string {
  const { time, level, msg, ...fields } = JSON.parse(line) as { time: string; level: string; msg: string }
  const pairs = Object.entries(fields).map(
    ([name, value]) =>
      ` ${name}=${typeof value === 'string' && /^[\w./:-]+$/.test(value) ? value : JSON.stringify(value)}`
  )
  const message = (msg + pairs.join('')).replace(/\p{Cc}/gu, ' ')
  return `${new Date(time).toTimeString().slice(0, 8)} ${level.toUpperCase().padEnd(5)} ${message}\n`
}
