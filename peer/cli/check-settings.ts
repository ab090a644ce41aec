import { existsSync } from 'node:fs'
import { totalmem } from 'node:os'
import { kindOfSource } from '../../backend/open-source.js'
import { checkListening, parseAddress } from '../../overlay/transport/addresses.js'
import { DiscoError } from '../../runtime/errors.js'
import { checkOptions } from '../options.js'
import { planWorkers } from '../workers/plan.js'
import { type PeerFlags, resolveSettings } from './config.js'

/**
 * `disco peer --check`. It finds the errors that a start would, but opens no port, data folder or connection, because a
 * running peer may be using them.
 */
export function checkSettings(flags: PeerFlags): void {
  const { workers, ...options } = resolveSettings(flags)
  delete options.logLevel
  delete options.logFormat
  const { source, join = [], listen = [], announce = [], secret, cacheBytes = 0 } = checkOptions(options)
  checkListening(listen, announce, secret !== undefined)
  join.forEach(parseAddress)
  if (workers !== undefined) planWorkers(options, workers)
  if (source !== undefined && kindOfSource(source) === 'file' && !existsSync(source))
    throw new DiscoError('not-found', `The source file ${source} does not exist.`)
  if (cacheBytes > totalmem())
    process.stderr.write(
      `disco: the cache is larger than this machine's memory of ${Math.round(totalmem() / 2 ** 20)}MB.\n`
    )
  const shape = workers === undefined ? '' : ` with ${workers} worker${workers === 1 ? '' : 's'}`
  process.stdout.write(
    `The settings are valid, for an ${source === undefined ? 'edge' : 'origin'}${shape}. No connection was tried.\n`
  )
}
