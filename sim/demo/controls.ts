import type { IncomingHttpHeaders } from 'node:http'
import { isIP } from 'node:net'
import { DEMO_HEADER } from '../../peer/console/cluster-view.js'
import type { DemoControls } from '../../peer/console/routes.js'
import { MAX_DEMO_PEERS } from '../../peer/defaults.js'
import { Problem } from '../../peer/http/server/problem.js'
import { DiscoError } from '../../runtime/errors.js'
import type { Edges } from './edges.js'

/** `POST /console/demo/peers` adds an edge, and `DELETE /console/demo/peers/{id}` kills one. */
export function demoControls(edges: Edges, vehicleType: string | undefined): DemoControls {
  return {
    state: { maxPeers: MAX_DEMO_PEERS, vehicleType },
    async act({ method, headers }, [noun, id, ...rest]) {
      if (noun !== 'peers' || rest.length > 0)
        throw new DiscoError('not-found', 'The demo has controls only at /console/demo/peers.')
      const allowed = id === undefined ? 'POST' : 'DELETE'
      if (method !== allowed)
        throw new Problem(405, `${method} is not supported here, only ${allowed}.`, ['Allow', allowed])
      checkSender(headers)
      if (id === undefined) return { id: await edges.add() }
      await edges.kill(id)
      return { id }
    }
  }
}

function checkSender(headers: IncomingHttpHeaders): void {
  const { origin, host = '' } = headers
  // Another site's page can add a header only after a preflight, which the demo never passes.
  const isOwnPage =
    headers[DEMO_HEADER] !== undefined &&
    (origin === undefined || origin === `http://${host}` || origin === `https://${host}`)
  if (!isOwnPage) throw new Problem(403, "Only the demo's own console may add and kill peers.")
  // A site that points its own name at this machine (DNS rebinding) counts as the same origin.
  const name = host.replace(/:\d+$/, '').replace(/^\[(.*)\]$/, '$1')
  if (name !== 'localhost' && isIP(name) === 0)
    throw new Problem(403, 'To add and kill peers, open the console by an IP address or as localhost.')
}
