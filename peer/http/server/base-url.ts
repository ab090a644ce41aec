// Works out the URL by which a client reached this peer, which may be behind a reverse proxy.
import type { IncomingHttpHeaders } from 'node:http'

export const PROXY_HEADERS = 'Forwarded, X-Forwarded-Proto, X-Forwarded-Host, X-Forwarded-Port, X-Forwarded-Prefix'

const HOST = /^(\[[\da-f:.]+\]|[\w.~-]{1,253})(:\d{1,5})?$/i
const SCHEME = /^https?$/i
const PORT = /^\d{1,5}$/
const PREFIX = /^\/[\w.~%!$&'()*+=:@/-]{0,1024}$/
const FORWARDED_PAIR = /\s*([\w-]+)=(?:"([^"]*)"|([^;,\s]*))\s*(;?)/gy

export function isProxied(headers: IncomingHttpHeaders): boolean {
  return (
    (headers.forwarded ??
      headers['x-forwarded-proto'] ??
      headers['x-forwarded-host'] ??
      headers['x-forwarded-port'] ??
      headers['x-forwarded-prefix']) !== undefined
  )
}

/** The root that the client asked for, or `ownUrl` if it named no host. */
export function directBaseUrl({ host }: IncomingHttpHeaders, ownUrl: string): string {
  return host !== undefined && HOST.test(host) ? `http://${host}` : ownUrl
}

/**
 * The root that the client asked the outermost proxy for. A malformed header counts as absent, so that no header can
 * put markup in a link.
 */
export function proxiedBaseUrl(headers: IncomingHttpHeaders, ownUrl: string): string {
  const forwarded = firstForwarded(headers.forwarded ?? '')
  const first = (name: string): string | undefined => headers[name]?.toString().split(',')[0].trim()
  const scheme = matching(SCHEME, forwarded.get('proto'), first('x-forwarded-proto'))?.toLowerCase() ?? 'http'
  const host = matching(HOST, forwarded.get('host'), first('x-forwarded-host'), headers.host) ?? new URL(ownUrl).host
  const port = matching(PORT, first('x-forwarded-port'))
  const needsPort = port !== undefined && !/:\d+$/.test(host) && port !== (scheme === 'https' ? '443' : '80')
  const prefix = matching(PREFIX, first('x-forwarded-prefix'))?.replace(/\/+$/, '') ?? ''
  return `${scheme}://${host}${needsPort ? `:${port}` : ''}${prefix}`
}

/** The first element of an RFC 7239 header. */
function firstForwarded(header: string): Map<string, string> {
  const fields = new Map<string, string>()
  for (const [, name, quoted, bare, semicolon] of header.slice(0, 2048).matchAll(FORWARDED_PAIR)) {
    fields.set(name.toLowerCase(), quoted ?? bare)
    if (semicolon === '') break
  }
  return fields
}

function matching(pattern: RegExp, ...candidates: Array<string | undefined>): string | undefined {
  return candidates.find(candidate => candidate !== undefined && pattern.test(candidate))
}
