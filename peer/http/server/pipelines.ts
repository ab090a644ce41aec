import type { ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { type Counters, HTTP_LIMITS } from './limits.js'

/**
 * Starts a pipelined request only once the answer before it is sent. Node would start them all and buffer their
 * answers, so one client that does not read could take all the room there is for unread answers.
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
      this.counters.reach('pipelinedRequests')
      return requests.shed(response)
    }
    lengths.set(socket, length + 1)
    // Node is still handing the socket over when it says so, and would finish an answer given then twice.
    response.once('socket', () =>
      process.nextTick(() => {
        lengths.set(socket, lengths.get(socket)! - 1)
        requests.start(response)
      })
    )
  }
}
