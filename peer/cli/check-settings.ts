import { existsSync } from 'node:fs'
import { DiscoError } from '../../model/errors.js'
import { checkListening, parseAddress } from '../../overlay/addresses.js'
import { checkOptions } from '../options.js'
import { type PeerFlags, resolveSettings } from './config.js'

/** Finds the faults that a start would, as far as that takes no port, data folder or connection: a peer may be running on them. */
export function checkSettings (flags: PeerFlags): void {
  const options = resolveSettings(flags)
  delete options.logLevel
  delete options.logFormat
  const { source, join = [], listen = [], announce = [], secret } = checkOptions(options)
  checkListening(listen, announce, secret !== undefined)
  join.forEach(parseAddress)
  if (source !== undefined && !/^\w+:\/\//.test(source) && !existsSync(source)) throw new DiscoError('not-found', `The source file ${source} does not exist.`)
  process.stdout.write(`The settings are valid, for an ${source === undefined ? 'edge' : 'origin'}. No connection was tried.\n`)
}
