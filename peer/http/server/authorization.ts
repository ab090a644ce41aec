// Refuses a principal in HTTP's terms: 401 for a missing or wrong token, and 403 for one that does not allow enough.
import type { Principal } from '../../access/access.js'
import { Problem } from './problem.js'

export function requireReader(principal: Principal): void {
  if (!principal.mayRead) throw unauthorized(principal, 'read')
}

export function requireWriter(principal: Principal): void {
  if (principal.mayWrite) return
  throw principal.credential === 'read-token'
    ? new Problem(403, 'That is the read token. Writing needs the write token.')
    : unauthorized(principal, 'write')
}

function unauthorized({ credential }: Principal, needed: 'read' | 'write'): Problem {
  const [detail, challenge] =
    credential === 'none'
      ? [`This peer needs its ${needed} token, as "Authorization: Bearer TOKEN".`, 'Bearer realm="disco"']
      : [`The ${needed} token is wrong.`, 'Bearer realm="disco", error="invalid_token"']
  return new Problem(401, detail, ['WWW-Authenticate', challenge])
}
