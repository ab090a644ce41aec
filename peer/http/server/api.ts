import { setMaxListeners } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { DiscoError, messageOf } from '../../../runtime/errors.js'
import type { Log } from '../../../runtime/log.js'
import { systemClock } from '../../../runtime/system-clock.js'
import { type Access, type Principal, bearerToken } from '../../access/access.js'
import type { OriginPolicy } from '../../access/origin-policy.js'
import { ConsoleRoutes, type ConsoleSettings, isConsoleUrl } from '../../console/routes.js'
import type { PeerNode } from '../../node/peer-node.js'
import { requireReader, requireWriter } from './authorization.js'
import { PROXY_HEADERS, directBaseUrl, isProxied, proxiedBaseUrl } from './base-url.js'
import type { Call, WriteCall } from './call.js'
import { HTTP_LIMITS } from './limits.js'
import { Problem, methodNotAllowed, problemOf, unavailable } from './problem.js'
import type { WriteReply } from './reply.js'
import { RequestBody } from './request-body.js'
import { READ_METHODS, type RouteMatch, type Router, allowedMethods, checkFormat, checkParameters } from './router.js'
import { Sender } from './sender.js'
import { parseTarget } from './target.js'

export interface ApiSettings extends ConsoleSettings {
  /** The root of every link, with no trailing slash. Without it, links follow the request's headers. */
  publicUrl?: string
}

/** What the API shares with the rest of the server. */
export interface ApiContext extends Pick<Call, 'counters' | 'statusOf'> {
  router: Router
  access: Access
  origins: OriginPolicy
  log: Log
}

export const URL_TOO_LONG =
  `The URL and headers exceed the limit of ${HTTP_LIMITS.urlBytes} bytes. ` +
  'Shorten the filter or simplify its geometry.'

const OVERLOADED = unavailable('The peer gets more requests than it can answer. Try again in a moment.')

const WRITE_PARAMETERS = ['f']

/** Takes a request that the load shedder has started through authentication and routing to its reply or error. */
export class Api {
  /** The node, or the reason why requests get a 503 while the peer starts or stops. */
  state: PeerNode | string = 'The peer is starting: it is still opening its source or joining.'
  private readonly sender: Sender
  private readonly console: ConsoleRoutes
  private readonly vary: string
  private readonly controllers = new WeakMap<Socket, AbortController>()

  constructor(
    private readonly ownUrl: string,
    private readonly settings: ApiSettings,
    private readonly context: ApiContext
  ) {
    this.sender = new Sender(context.counters, context.log)
    this.console = new ConsoleRoutes(settings)
    this.vary = context.origins.variesByOrigin ? 'Accept-Encoding, Origin' : 'Accept-Encoding'
  }

  /** Never rejects. */
  async handle(request: IncomingMessage, response: ServerResponse, arrivedMs: number): Promise<void> {
    const { counters, router, access, origins, statusOf } = this.context
    const headers = origins.corsHeaders(request.headers)
    const followsProxy = this.settings.publicUrl === undefined && isProxied(request.headers)
    // Links depend on the proxy headers, so a shared cache must not give this response to a client that sent others.
    headers.push('Vary', followsProxy ? `${this.vary}, ${PROXY_HEADERS}` : this.vary)
    if (request.method === 'OPTIONS') return this.sendOptions(request, response, headers)
    const body =
      request.method === 'GET' || request.method === 'HEAD' ? undefined : new RequestBody(request, response, counters)
    const controller = this.controllerOf(request.socket)
    const abandon = (): void => {
      counters.abandonedRequests++
      controller.abort()
    }
    // The body of a GET or HEAD is never consumed, so 'close' comes before the answer only if the connection closes.
    if (body === undefined) request.on('close', abandon)
    counters.activeRequests++
    try {
      const principal = access.authenticate(bearerToken(request.headers))
      if (isConsoleUrl(request.url)) {
        const reply = await this.console.answer(request, () => this.admit(request, principal))
        return await this.sender.send(request, response, reply, headers)
      }
      const node = this.admit(request, principal)
      const target = parseTarget(request.url ?? '/')
      const match = router.find(target, node.catalog)
      const baseUrl =
        this.settings.publicUrl ?? (followsProxy ? proxiedBaseUrl : directBaseUrl)(request.headers, this.ownUrl)
      const call: Call = {
        node,
        principal,
        target,
        pathParameters: match.pathParameters,
        headers: request.headers,
        baseUrl,
        arrivedMs,
        signal: controller.signal,
        counters,
        access,
        statusOf
      }
      if (body === undefined) {
        const { route, subject } = match
        const { read } = route
        checkFormat(route, target)
        if (read === undefined) throw methodNotAllowed(request.method, allowedMethods(route, access.takesWrites))
        if (typeof read.parameters !== 'function') checkParameters(read.parameters, target)
        if ('stream' in read) return await read.stream(call, subject, response, headers)
        const sending = this.sender.send(request, response, await read.answer(call, subject), headers)
        if (sending !== undefined) await sending
      } else {
        this.sender.sendWritten(request, response, await this.write(request, match, { ...call, body }), headers)
      }
      counters.durations.add(systemClock.now() - arrivedMs)
    } catch (error) {
      if (!controller.signal.aborted) this.fail(request, response, error, headers)
    } finally {
      counters.activeRequests--
      request.off('close', abandon)
      body?.release()
    }
  }

  shed(request: IncomingMessage, response: ServerResponse): void {
    this.sender.sendProblem(response, OVERLOADED, this.context.origins.corsHeaders(request.headers))
  }

  /**
   * A client can abandon a request only by closing its connection, so the requests of one connection share an abort
   * signal. Making one for each request would add a twentieth to the cost of a small cache hit.
   */
  private controllerOf(socket: Socket): AbortController {
    let controller = this.controllers.get(socket)
    if (controller === undefined || controller.signal.aborted) {
      this.controllers.set(socket, (controller = new AbortController()))
      // Every part of a query may add a listener, so many listeners are not a leak.
      setMaxListeners(0, controller.signal)
    }
    return controller
  }

  /** The checks that come before routing. Returns the node that will answer. */
  private admit({ url = '' }: IncomingMessage, principal: Principal): PeerNode {
    const { counters, router } = this.context
    requireReader(principal)
    if (typeof this.state === 'string') throw unavailable(this.state)
    if (url.length > HTTP_LIMITS.urlBytes) {
      counters.limits.reached('urlBytes')
      throw new Problem(414, URL_TOO_LONG)
    }
    if (counters.activeRequests > HTTP_LIMITS.activeRequests && router.findUnqueued(url) === undefined) {
      counters.limits.reached('activeRequests')
      throw unavailable(`The peer is busy with ${HTTP_LIMITS.activeRequests} other requests.`)
    }
    return this.state
  }

  private write(
    { method = '' }: IncomingMessage,
    { route, subject }: RouteMatch,
    call: WriteCall
  ): Promise<WriteReply> {
    const { takesWrites } = this.context.access
    const operation = route.writes?.[method]
    if (operation === undefined) throw methodNotAllowed(method, allowedMethods(route, takesWrites))
    if (!takesWrites) {
      const reason =
        'Writes are off at this peer. To take them, it and its origin must be started with DISCO_WRITE_TOKEN.'
      throw new Problem(405, reason, ['Allow', allowedMethods(route, takesWrites).join(', ')])
    }
    requireWriter(call.principal)
    checkFormat(route, call.target)
    checkParameters(WRITE_PARAMETERS, call.target)
    return operation.answer(call, subject)
  }

  /** This succeeds for any URL: if a preflight failed, the page could not read the error that its request gets. */
  private sendOptions(request: IncomingMessage, response: ServerResponse, headers: string[]): void {
    const { access, origins } = this.context
    const route = this.routeIfAny(request)
    const methods = route === undefined ? READ_METHODS : allowedMethods(route, access.takesWrites)
    headers.push(...origins.preflightHeaders(request.headers), 'Allow', methods.join(', '))
    const writes = access.takesWrites ? route?.writes : undefined
    if (writes === undefined) return void response.writeHead(204, headers).end()
    if (writes.POST?.body !== undefined) headers.push('Accept-Post', writes.POST.body.mediaType)
    if (writes.PATCH?.body !== undefined) headers.push('Accept-Patch', writes.PATCH.body.mediaType)
    // Part 4 of OGC API Features asks for a 200 where there are writes.
    response.writeHead(200, [...headers, 'Content-Length', '0']).end()
  }

  private routeIfAny({ url = '/' }: IncomingMessage): RouteMatch['route'] | undefined {
    if (typeof this.state === 'string') return undefined
    try {
      return this.context.router.find(parseTarget(url), this.state.catalog).route
    } catch (error) {
      if (!(error instanceof DiscoError)) this.context.log.error({ error: messageOf(error) }, 'request failed')
      return undefined
    }
  }

  private fail(request: IncomingMessage, response: ServerResponse, error: unknown, headers: string[]): void {
    const { log } = this.context
    const problem = problemOf(error)
    // The query string is not logged, because it reveals a user's location.
    const fields = {
      path: request.url?.split('?', 1)[0].slice(0, 200),
      status: problem.status,
      error: messageOf(error)
    }
    if (problem.status === 500) log.error(fields, 'request failed')
    log.debug(
      { ...fields, stack: problem.status === 500 && error instanceof Error ? error.stack : undefined },
      'request not answered'
    )
    if (response.headersSent) response.destroy()
    else this.sender.sendProblem(response, problem, headers)
  }
}
