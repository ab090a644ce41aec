import { type IncomingMessage, STATUS_CODES, type Server, type ServerResponse, createServer } from 'node:http'
import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { LimitCounter } from '../../../runtime/limit-counter.js'
import type { Log } from '../../../runtime/log.js'
import { systemClock } from '../../../runtime/system-clock.js'
import { Access, type TokenSettings, bearerToken } from '../../access/access.js'
import { OriginPolicy, type OriginSettings } from '../../access/origin-policy.js'
import { Gateway, GatewayAwareRequest } from '../../gateway/gateway.js'
import type { PeerNode } from '../../node/peer-node.js'
import { EventLoopMonitor } from '../ops/event-loop-delay.js'
import { sendProbeResult } from '../ops/probes.js'
import { type PeerStatus, statusOf } from '../ops/status.js'
import { Api, type ApiSettings, URL_TOO_LONG } from './api.js'
import { Counters, HTTP_LIMITS } from './limits.js'
import { LoadShedder } from './load-shedder.js'
import { Pipelines } from './pipelines.js'
import { type HttpAddress, bindPort } from './port.js'
import { PROBLEM_JSON, Problem } from './problem.js'
import { Router } from './router.js'
import { ROUTES } from './routes.js'

export interface HttpSettings extends ApiSettings, TokenSettings, OriginSettings, HttpAddress {}

/** A port that a supervisor holds for all its workers. */
export interface SupervisedPort {
  url: string
  /** What `/status` and `/metrics` give in place of this peer's own figures. */
  totalStatus: () => Promise<PeerStatus>
}

export interface HttpServer {
  readonly url: string
  /** Starts answering from the node. Until then, requests get a 503. Returns a function that reads the status. */
  serve: (node: PeerNode) => () => PeerStatus
  /** Takes a connection from a supervised port. */
  accept: (socket: Socket) => void
  /** Fails the readiness probe from now on, and closes each connection after its next answer. */
  drain: () => void
  /**
   * Fails the readiness probe but keeps serving for `drainMs`. Then it ends watches, and gives the requests under way a
   * few seconds to finish.
   */
  close: (drainMs?: number) => Promise<void>
}

const HEADER_BYTES = 32 * 1024
/** Longer than the minute for which proxies commonly keep an idle connection, so that they close it first. */
const KEEP_ALIVE_MS = 65_000
const FINISH_MS = 5000
const SWEEP_MS = 20
const LINGER_MS = 2000

/**
 * Serves the HTTP API and the gateway. It binds the port before there is a node, so that a port in use is noticed
 * before a long import. With `supervised` it binds none.
 */
export async function listenHttp(settings: HttpSettings, log: Log, supervised?: SupervisedPort): Promise<HttpServer> {
  const limits = new LimitCounter()
  const counters = new Counters(limits)
  const access = new Access(settings)
  const origins = new OriginPolicy(settings)
  const router = new Router(ROUTES)
  const gateway = new Gateway(access, origins, limits, log)
  const eventLoop = new EventLoopMonitor()
  const ownStatus = (node: PeerNode): PeerStatus => statusOf(node, counters, gateway.status, eventLoop.delay)
  let totalStatus: PeerStatus | undefined
  const readStatus = (node: PeerNode): PeerStatus => totalStatus ?? ownStatus(node)
  const server = createServer({
    maxHeaderSize: HTTP_LIMITS.urlBytes + HEADER_BYTES,
    keepAliveTimeout: KEEP_ALIVE_MS,
    requireHostHeader: false,
    IncomingMessage: GatewayAwareRequest
  })
  server.maxConnections = HTTP_LIMITS.connections
  // Node starts to enforce timeouts, and to track idle connections, on this event.
  if (supervised !== undefined) server.emit('listening')
  const url = supervised?.url ?? (await bindPort(server, settings, log))
  /** The connections from a supervised port, which the server does not count as its own. */
  const accepted = new Set<Socket>()
  const api = new Api(url, settings, { router, access, origins, counters, statusOf: readStatus, log })
  let isDraining = false
  const closeIfDraining = (response: ServerResponse): void => {
    if (isDraining) response.shouldKeepAlive = false
  }
  const start = (response: ServerResponse, arrivedMs: number): void => {
    closeIfDraining(response)
    if (response.req.socket.destroyed) counters.abandonedRequests++
    else void api.handle(response.req, response, arrivedMs)
  }
  /** For `/status` and `/metrics`. A request that will be refused costs the other workers nothing. */
  const startReport = async (response: ServerResponse, arrivedMs: number): Promise<void> => {
    if (
      supervised !== undefined &&
      typeof api.state !== 'string' &&
      access.authenticate(bearerToken(response.req.headers)).mayRead
    )
      totalStatus = await supervised.totalStatus().catch(() => totalStatus)
    start(response, arrivedMs)
  }
  const shed = (response: ServerResponse): void => api.shed(response.req, response)
  const shedder = new LoadShedder({ start, shed }, counters, systemClock)
  const dispatch = (response: ServerResponse): void => {
    closeIfDraining(response)
    const route = router.findUnqueued(response.req.url)
    if (route === undefined) shedder.take(response)
    else if (route.probe === undefined) void startReport(response, systemClock.now())
    else sendProbeResult(response, route.probe.check({ isReady: counters.isReady, isDraining }))
  }
  const pipelines = new Pipelines({ start: dispatch, shed }, counters)
  const receive = (_: IncomingMessage, response: ServerResponse): void => {
    counters.requests++
    pipelines.take(response)
  }
  // Handling `Expect: 100-continue` here delays the "100 Continue" until the headers have passed their checks.
  server.on('request', receive).on('checkContinue', receive)
  server.on('connection', () => shedder.noteConnection())
  server.on('upgrade', (request, socket, head) => gateway.upgrade(request, socket, head))
  server.on('clientError', (error, socket) => refuseMalformed(error, socket, counters))
  server.on('drop', () => counters.limits.reached('connections'))
  const drain = (): void => {
    counters.isReady = false
    isDraining = true
  }
  return {
    url,
    serve(node) {
      api.state = node
      counters.isReady = true
      gateway.serve(node)
      eventLoop.start()
      return () => ownStatus(node)
    },
    accept(socket) {
      if (accepted.size >= HTTP_LIMITS.connections) {
        counters.limits.reached('connections')
        socket.destroy()
        return
      }
      accepted.add(socket.once('close', () => accepted.delete(socket)))
      // As the server sets up the connections that it accepts itself.
      socket.allowHalfOpen = true
      server.emit('connection', socket.setNoDelay(true))
    },
    drain,
    async close(drainMs = 0) {
      drain()
      if (drainMs > 0) await sleep(drainMs)
      const closed = finishRequests(server, accepted)
      for (const untilMs = Date.now() + FINISH_MS; counters.waitingRequests > 0 && Date.now() < untilMs;)
        await sleep(SWEEP_MS)
      if (typeof api.state !== 'string') api.state.watches.dismissAll()
      api.state = 'The peer is shutting down.'
      gateway.close()
      await closed
      eventLoop.stop()
    }
  }
}

async function finishRequests(server: Server, accepted: ReadonlySet<Socket>): Promise<void> {
  const deadline = Date.now() + FINISH_MS
  // `close` ends only the connections that are idle at that moment, and would wait for the others to time out.
  const sweep = setInterval(
    () => (Date.now() < deadline ? server.closeIdleConnections() : server.closeAllConnections()),
    SWEEP_MS
  )
  await new Promise(resolve => server.close(resolve))
  while (accepted.size > 0) await sleep(SWEEP_MS)
  clearInterval(sweep)
}

/** Answers what Node's parser could not read, which by default gets a bare status line. */
function refuseMalformed(error: NodeJS.ErrnoException & { reason?: string }, socket: Duplex, counters: Counters): void {
  // The parser reports each further chunk of the same request too.
  if (socket.writableEnded) return
  const isTimeout = error.code === 'ERR_HTTP_REQUEST_TIMEOUT'
  if (!socket.writable || !(isTimeout || error.code?.startsWith('HPE_') === true)) {
    socket.destroy()
    return
  }
  let problem = new Problem(
    400,
    `The request is not valid HTTP: ${error.reason}. Percent-encode spaces and other special characters in the URL.`
  )
  if (isTimeout) problem = new Problem(408, 'The request took too long to arrive.')
  if (error.code === 'HPE_HEADER_OVERFLOW') {
    counters.limits.reached('urlBytes')
    problem = new Problem(414, URL_TOO_LONG)
  }
  const { status, json } = problem
  socket.end(
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nConnection: close\r\nContent-Type: ${PROBLEM_JSON}\r\n` +
      `Content-Length: ${Buffer.byteLength(json)}\r\n\r\n${json}`
  )
  // Closing while the client still sends would reset the connection, and it would never see the reason.
  setTimeout(() => socket.destroy(), LINGER_MS).unref()
}
