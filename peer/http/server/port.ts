import { once } from 'node:events'
import type { AddressInfo, Server } from 'node:net'
import { DiscoError, messageOf } from '../../../runtime/errors.js'
import type { Log } from '../../../runtime/log.js'
import { HTTP_LIMITS } from './limits.js'

export interface HttpAddress {
  host: string
  port: number
}

/** Makes the server listen, and resolves to its URL. */
export async function bindPort(server: Server, { host, port }: HttpAddress, log: Log): Promise<string> {
  try {
    await once(server.listen({ host, port, backlog: HTTP_LIMITS.activeRequests }), 'listening')
  } catch (error) {
    throw listenError(error as NodeJS.ErrnoException, { host, port })
  }
  server.on('error', error => log.warn({ error: error.message }, 'cannot accept an HTTP connection'))
  return urlOf(server.address() as AddressInfo)
}

function urlOf({ address, port }: AddressInfo): string {
  const host = address === '0.0.0.0' ? '127.0.0.1' : address === '::' ? '::1' : address
  return `http://${host.includes(':') ? `[${host}]` : host}:${port}`
}

function listenError(error: NodeJS.ErrnoException, { host, port }: HttpAddress): DiscoError {
  const causes: Record<string, string | undefined> = {
    EADDRINUSE: 'the port is already in use. Choose another with --http HOST:PORT; port 0 picks a free one',
    EACCES: 'this user may not use that port. Choose one above 1023 with --http HOST:PORT',
    EADDRNOTAVAIL: 'this machine has no such address',
    ENOTFOUND: 'the host name is unknown'
  }
  return new DiscoError(
    'invalid',
    `Cannot serve HTTP on ${host}:${port}: ${causes[error.code ?? ''] ?? messageOf(error)}.`,
    { cause: error }
  )
}
