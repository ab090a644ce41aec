import { setMaxListeners } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { DiscoError, messageOf } from '../../../runtime/errors.js'
import type { Log } from '../../../runtime/log.js'
import { Access, type AccessSettings, PREFLIGHT_HEADERS } from '../../access/access.js'
import { ConsoleRoutes, type ConsoleSettings, isConsoleUrl } from '../../console/routes.js'
import type { PeerNode } from '../../node/peer-node.js'
import type { WriteHandlers } from '../ogc/writes.js'
import { PROXY_HEADERS, directBaseUrl, isProxied, proxiedBaseUrl } from './base-url.js'
import type { Call } from './call.js'
import { type Counters, HTTP_LIMITS } from './limits.js'
import { Problem, problemOf, unavailable } from './problem.js'
import { GEOJSON_TYPE, JSON_TYPE, MERGE_PATCH_TYPE } from './reply.js'
import { RequestBody } from './request-body.js'
import { type Route, checkParameters, findRoute } from './routes.js'
import { Sender } from './sender.js'
import { parseTarget } from './target.js'

export interface ApiSettings extends AccessSettings, ConsoleSettings {
  /** The root of every link, with no trailing slash. Without it, links follow the request's headers. */
  publicUrl?: string
}

export const URL_TOO_LONG =
  `The URL and headers exceed the limit of ${HTTP_LIMITS.urlBytes} bytes. ` +
  'Shorten the filter or simplify its geometry.'

const OVERLOADED = unavailable('The peer gets more requests than it can answer. Try again in a moment.')

const READ_METHODS = ['GET', 'HEAD', 'OPTIONS']

/** Whoever looks after the peer must hear from it most when it is overloaded. */
export function isForOperators(url = ''): boolean {
  return /^\/(status|metrics)(\?|$)/.test(url)
}

/** Takes each request from admission to its reply or problem. */
export class Api {
  /** Until there is a node, and again once the peer stops, this is the reason why requests get a 503. */
  state: PeerNode | string = 'The peer is starting: it is still opening its source or joining.'
  private readonly access: Access
  private readonly sender: Sender
  private readonly console: ConsoleRoutes
  private readonly vary: string
  private readonly controllers = new WeakMap<Socket, AbortController>()

  constructor(
    private readonly ownUrl: string,
    private readonly settings: ApiSettings,
    private readonly counters: Counters,
    private readonly log: Log
  ) {
    this.access = new Access(settings)
    this.sender = new Sender(counters)
    this.console = new ConsoleRoutes(settings)
    this.vary = this.access.variesByOrigin ? 'Accept-Encoding, Origin' : 'Accept-Encoding'
  }

  /** Never rejects. */
  async handle(request: IncomingMessage, response: ServerResponse, arrivedMs: number): Promise<void> {
    const { counters } = this
    const headers = this.access.corsHeaders(request.headers)
    const isAllowedOrigin = headers.length > 0
    const followsProxy = this.settings.publicUrl === undefined && isProxied(request.headers)
    // So that a shared cache never gives one client the links that another's headers asked for.
    headers.push('Vary', followsProxy ? `${this.vary}, ${PROXY_HEADERS}` : this.vary)
    if (request.method === 'OPTIONS')
      return this.sendOptions(request, response, [...headers, ...(isAllowedOrigin ? PREFLIGHT_HEADERS : [])])
    const body =
      request.method === 'GET' || request.method === 'HEAD' ? undefined : new RequestBody(request, response, counters)
    const controller = this.controllerOf(request.socket)
    const abandon = (): void => {
      counters.abandonedRequests++
      controller.abort()
    }
    // A read's body is never read, so the request closes before its answer only if the connection does.
    if (body === undefined) request.on('close', abandon)
    counters.activeRequests++
    try {
      if (isConsoleUrl(request.url))
        return this.sender.send(
          request,
          response,
          await this.console.answer(request, () => this.admit(request)),
          headers
        )
      const node = this.admit(request)
      const baseUrl =
        this.settings.publicUrl ?? (followsProxy ? proxiedBaseUrl : directBaseUrl)(request.headers, this.ownUrl)
      const call: Call = {
        node,
        target: parseTarget(request.url ?? '/'),
        headers: request.headers,
        baseUrl,
        arrivedMs,
        signal: controller.signal,
        counters
      }
      const route = findRoute(call, this.access)
      if (body !== undefined) {
        const write = this.admitWrite(request, route)
        checkParameters({ ...route, parameters: [] }, call.target.parameters)
        this.sender.sendWritten(request, response, await write({ ...call, body }), headers)
        return counters.durations.add(performance.now() - arrivedMs)
      }
      checkParameters(route, call.target.parameters)
      if (route.stream !== undefined) return await route.stream(call, response, headers)
      if (route.answer === undefined) throw this.wrongMethod(request, route)
      this.sender.send(request, response, await route.answer(call), headers)
      counters.durations.add(performance.now() - arrivedMs)
    } catch (error) {
      if (!controller.signal.aborted) this.fail(request, response, error, headers)
    } finally {
      counters.activeRequests--
      request.off('close', abandon)
      body?.release()
    }
  }

  shed(request: IncomingMessage, response: ServerResponse): void {
    this.sender.sendProblem(response, OVERLOADED, this.access.corsHeaders(request.headers))
  }

  /**
   * A request is abandoned only with its connection, so they share a signal. Making one costs a twentieth of a small
   * hit.
   */
  private controllerOf(socket: Socket): AbortController {
    let controller = this.controllers.get(socket)
    if (controller === undefined || controller.signal.aborted) {
      this.controllers.set(socket, (controller = new AbortController()))
      // Each part of a query may listen.
      setMaxListeners(0, controller.signal)
    }
    return controller
  }

  private admit({ headers, url = '' }: IncomingMessage): PeerNode {
    this.access.checkReader(headers)
    if (typeof this.state === 'string') throw unavailable(this.state)
    if (url.length > HTTP_LIMITS.urlBytes) {
      this.counters.reach('urlBytes')
      throw new Problem(414, URL_TOO_LONG)
    }
    if (this.counters.activeRequests > HTTP_LIMITS.activeRequests && !isForOperators(url)) {
      this.counters.reach('activeRequests')
      throw unavailable(`The peer is busy with ${HTTP_LIMITS.activeRequests} other requests.`)
    }
    return this.state
  }

  private admitWrite(request: IncomingMessage, route: Route): WriteHandlers[string] {
    const write = route.writes?.[request.method ?? '']
    if (write === undefined) throw this.wrongMethod(request, route)
    if (!this.access.takesWrites) {
      const reason =
        'Writes are off at this peer. To take them, it and its origin must be started with DISCO_WRITE_TOKEN.'
      throw new Problem(405, reason, ['Allow', this.methodsOf(route).join(', ')])
    }
    this.access.checkWriter(request.headers)
    return write
  }

  private wrongMethod({ method }: IncomingMessage, route: Route): Problem {
    const allowed = this.methodsOf(route).join(', ')
    return new Problem(405, `${method} is not supported here, only ${allowed}.`, ['Allow', allowed])
  }

  private methodsOf({ answer, stream, writes = {} }: Route): string[] {
    return [
      ...((answer ?? stream) === undefined ? ['OPTIONS'] : READ_METHODS),
      ...(this.access.takesWrites ? Object.keys(writes) : [])
    ]
  }

  /** It never fails, since a page whose preflight fails cannot read the problem that its request would get. */
  private sendOptions({ url = '/' }: IncomingMessage, response: ServerResponse, headers: string[]): void {
    let methods = READ_METHODS
    try {
      if (typeof this.state !== 'string')
        methods = this.methodsOf(findRoute({ node: this.state, target: parseTarget(url) }, this.access))
    } catch (error) {
      if (!(error instanceof DiscoError)) this.log.error({ error: messageOf(error) }, 'request failed')
    }
    headers.push('Allow', methods.join(', '))
    if (methods.includes('POST')) headers.push('Accept-Post', methods.includes('GET') ? GEOJSON_TYPE : JSON_TYPE)
    if (methods.includes('PATCH')) headers.push('Accept-Patch', MERGE_PATCH_TYPE)
    // Part 4 of the standard asks for a 200 where there are writes.
    if (methods.every(method => READ_METHODS.includes(method))) response.writeHead(204, headers).end()
    else response.writeHead(200, [...headers, 'Content-Length', '0']).end()
  }

  private fail(request: IncomingMessage, response: ServerResponse, error: unknown, headers: string[]): void {
    const problem = problemOf(error)
    // The query is left out: it says where a user is.
    const fields = {
      path: request.url?.split('?', 1)[0].slice(0, 200),
      status: problem.status,
      error: messageOf(error)
    }
    if (problem.status === 500) this.log.error(fields, 'request failed')
    this.log.debug(
      { ...fields, stack: problem.status === 500 && error instanceof Error ? error.stack : undefined },
      'request not answered'
    )
    if (response.headersSent) response.destroy()
    else this.sender.sendProblem(response, problem, headers)
  }
}
