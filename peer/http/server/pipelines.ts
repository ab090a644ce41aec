import type { ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { type Counters, HTTP_LIMITS } from './limits.js'

/**
 * Starts a pipelined request only once the answer before it is sent. Node would start them all and buffer their
 * answers, so one client that does not read could take the whole limit on unsent bytes.
 */
export class Pipelines {
  private readonly lengths = new WeakMap<Socket, number>()

  constructor(
    private readonly requests: Record<'start' | 'shed', (response: ServerResponse) => void>,
    private readonly counters: Counters
  ) {}

  take(response: ServerResponse): void {
    const { lengths, requests } = this
    if (response.socket !== null) return requests.start(response)
    const { socket } = response.req
    const length = lengths.get(socket) ?? 0
    if (length >= HTTP_LIMITS.pipelinedRequests) {
      // Node stops reading a connection on which these refusals pile up.
      this.counters.limits.reached('pipelinedRequests')
      return requests.shed(response)
    }
    lengths.set(socket, length + 1)
    // Node emits 'socket' while it is still handing the socket over. A response that ended inside the event would be
    // finished twice, so the request starts a tick later.
    response.once('socket', () =>
      process.nextTick(() => {
        lengths.set(socket, lengths.get(socket)! - 1)
        requests.start(response)
      })
    )
  }
}
