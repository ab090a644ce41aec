import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Log } from '../../model/environment.js'
import { messageOf } from '../../model/errors.js'
import type { PeerNode } from '../node-api.js'
import { ALLOWED_METHODS, Access, PREFLIGHT_HEADERS } from './access.js'
import { PROXY_HEADERS, directBaseUrl, isProxied, proxiedBaseUrl } from './base-url.js'
import type { Call } from './call.js'
import { type Counters, HTTP_LIMITS } from './limits.js'
import { Problem, problemOf, unavailable } from './problem.js'
import { checkParameters, findRoute } from './routes.js'
import { Sender } from './sender.js'
import { parseTarget } from './target.js'

export interface ApiSettings {
  /** The root of every link, with no trailing slash. Without it, links follow the request's headers. */
  publicUrl?: string
  cors?: readonly string[]
  readToken?: string
}

export const URL_TOO_LONG = `The URL and headers exceed the limit of ${HTTP_LIMITS.urlBytes} bytes. Shorten the filter or simplify its geometry.`

/** Takes each request from admission to its reply or problem. */
export class Api {
  /** Until there is a node, and again once the peer stops, this is the reason why requests get a 503. */
  state: PeerNode | string = 'The peer is starting: it is still opening its source or joining.'
  private readonly access: Access
  private readonly sender: Sender
  private readonly vary: string

  constructor (
    private readonly ownUrl: string, private readonly settings: ApiSettings, private readonly counters: Counters, private readonly log: Log
  ) {
    this.access = new Access(settings.readToken, settings.cors ?? [])
    this.sender = new Sender(counters)
    this.vary = this.access.variesByOrigin ? 'Accept-Encoding, Origin' : 'Accept-Encoding'
  }

  /** Never rejects. */
  async handle (request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { counters } = this
    const headers = this.access.corsHeaders(request.headers)
    const isAllowedOrigin = headers.length > 0
    const followsProxy = this.settings.publicUrl === undefined && isProxied(request.headers)
    // So that a shared cache never gives one client the links that another's headers asked for.
    headers.push('Vary', followsProxy ? `${this.vary}, ${PROXY_HEADERS}` : this.vary)
    counters.requests++
    if (request.method === 'OPTIONS') {
      response.writeHead(204, [...headers, 'Allow', ALLOWED_METHODS, ...isAllowedOrigin ? PREFLIGHT_HEADERS : []]).end()
      return
    }
    // The body is never read, so the request closes before its answer only if the connection does.
    const controller = new AbortController()
    const abandon = (): void => {
      counters.abandonedRequests++
      controller.abort()
    }
    request.on('close', abandon)
    counters.activeRequests++
    try {
      const node = this.admit(request)
      const baseUrl = this.settings.publicUrl ?? (followsProxy ? proxiedBaseUrl : directBaseUrl)(request.headers, this.ownUrl)
      const call: Call = { node, target: parseTarget(request.url ?? '/'), baseUrl, signal: controller.signal, counters }
      const route = findRoute(call, this.access.needsToken)
      if (request.method !== 'GET' && request.method !== 'HEAD') {
        throw new Problem(405, `${request.method} is not supported here. Use GET.`, ['Allow', ALLOWED_METHODS])
      }
      checkParameters(route, call.target.parameters)
      this.sender.send(request, response, await route.answer(call), headers)
    } catch (error) {
      if (!controller.signal.aborted) this.fail(request, response, error, headers)
    } finally {
      counters.activeRequests--
      request.off('close', abandon)
    }
  }

  private admit ({ headers, url = '' }: IncomingMessage): PeerNode {
    this.access.checkToken(headers)
    if (typeof this.state === 'string') throw unavailable(this.state)
    if (url.length > HTTP_LIMITS.urlBytes) {
      this.counters.reach('urlBytes')
      throw new Problem(414, URL_TOO_LONG)
    }
    if (this.counters.activeRequests > HTTP_LIMITS.activeRequests) {
      this.counters.reach('activeRequests')
      throw unavailable(`The peer is busy with ${HTTP_LIMITS.activeRequests} other requests.`)
    }
    return this.state
  }

  private fail (request: IncomingMessage, response: ServerResponse, error: unknown, headers: string[]): void {
    const problem = problemOf(error)
    // The query is left out: it says where a user is.
    const fields = { path: request.url?.split('?', 1)[0].slice(0, 200), status: problem.status, error: messageOf(error) }
    if (problem.status === 500) this.log.error(fields, 'request failed')
    this.log.debug({ ...fields, stack: problem.status === 500 && error instanceof Error ? error.stack : undefined }, 'request not answered')
    if (response.headersSent) response.destroy()
    else this.sender.sendProblem(response, problem, headers)
  }
}
