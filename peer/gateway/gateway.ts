import { createHash } from 'node:crypto'
import { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import { type WebSocket, WebSocketServer } from 'ws'
import { Layouts } from '../../model/grid/cells.js'
import { Digests } from '../../push/sync/digests.js'
import { DiscoError } from '../../runtime/errors.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import type { Log } from '../../runtime/log.js'
import { systemClock as clock } from '../../runtime/system-clock.js'
import type { ClientHello } from '../../wire/codec/generated/messages.js'
import { catalogToWire } from '../../wire/messages/catalog.js'
import { MAX_CHUNK_BYTES } from '../../wire/rpc/frames.js'
import { GATEWAY_PATH } from '../../wire/rpc/protocol.js'
import type { Access, Principal } from '../access/access.js'
import type { OriginPolicy } from '../access/origin-policy.js'
import type { PeerNode } from '../node/peer-node.js'
import { cellService } from './cells.js'
import { Connection, type ConnectionHost } from './connection.js'
import { checkHello } from './handshake.js'
import { GATEWAY_LIMITS, type GatewayLimit, type GatewayStatus } from './limits.js'
import { queryService } from './queries.js'
import type { Client, ClientLink, Service } from './service.js'
import { SocketStream } from './socket-stream.js'
import { watchService } from './watches.js'

/** Room for a frame's header, and for small frames sent along with it. */
const MAX_SOCKET_MESSAGE_BYTES = 2 * MAX_CHUNK_BYTES
/** Replies are compressed against those before them, which costs each connection about 200 KB of the peer's memory. */
const DEFLATE = { zlibDeflateOptions: { memLevel: 7 }, threshold: 0 }

/**
 * Counts a request as an upgrade only if it asks for the gateway's WebSocket. Node would otherwise pass on every
 * request that offers any upgrade. Java's HTTP client and `curl --http2` offer h2c with each plain GET, and must still
 * get their answer.
 */
export class GatewayAwareRequest extends IncomingMessage {
  declare private offersUpgrade: boolean

  get upgrade(): boolean {
    return (
      this.offersUpgrade &&
      this.url?.split('?', 1)[0] === GATEWAY_PATH &&
      this.headers.upgrade?.toLowerCase() === 'websocket'
    )
  }

  set upgrade(offersUpgrade: boolean) {
    this.offersUpgrade = offersUpgrade
  }
}

interface ServingState {
  node: PeerNode
  layouts: Layouts
  digests: Digests
}

/** The WebSocket endpoint for the SDK. Unlike the overlay's members, its clients are not trusted. */
export class Gateway {
  readonly status: GatewayStatus = { connections: 0, requests: 0, unsentBytes: 0, faults: 0, limits: GATEWAY_LIMITS }
  private readonly server = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: MAX_SOCKET_MESSAGE_BYTES,
    perMessageDeflate: DEFLATE
  })
  private readonly connections = new Set<Connection>()
  private readonly limits: LimitCounter<GatewayLimit>
  private served?: ServingState
  private lastClientId = 0

  constructor(
    private readonly access: Access,
    private readonly origins: OriginPolicy,
    limits: LimitCounter,
    private readonly log: Log
  ) {
    this.limits = limits.within('gateway')
  }

  /** Until this is called, clients are told to try again. */
  serve(node: PeerNode): void {
    const layouts = new Layouts(node.catalog)
    this.served = { node, layouts, digests: new Digests(layouts, clock) }
  }

  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    if (this.connections.size < GATEWAY_LIMITS.connections)
      return this.server.handleUpgrade(request, socket, head, webSocket => this.accept(webSocket, request))
    this.reached('connections')
    socket
      .on('error', () => {})
      .end('HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nContent-Length: 0\r\n\r\n', () => socket.destroy())
  }

  close(): void {
    this.served = undefined
    this.server.close()
    for (const connection of this.connections) connection.close()
  }

  private readonly reached = (limit: GatewayLimit): void => this.limits.reached(limit)

  private accept(socket: WebSocket, { headers }: IncomingMessage): void {
    const { connections, status, log, reached } = this
    const connection: Connection = new Connection(new SocketStream(socket, clock, reached), {
      clock,
      log,
      reached,
      counts: status,
      greet: (hello, link) => this.greet(hello, link, checkHello(hello, headers, this.access, this.origins)),
      closed() {
        connections.delete(connection)
        status.connections = connections.size
      }
    })
    status.connections = connections.add(connection).size
  }

  private greet(hello: ClientHello, link: ClientLink, { mayWrite }: Principal): ReturnType<ConnectionHost['greet']> {
    if (this.served === undefined) throw new DiscoError('unavailable', 'The peer is starting or stopping.')
    const { node, layouts, digests } = this.served
    // The sample is most of a catalog's bytes, and only the overlay needs it.
    const catalog = catalogToWire({
      ...node.catalog,
      collections: node.catalog.collections.map(collection => ({ ...collection, sample: [] }))
    })
    const catalogTag = createHash('sha256').update(catalog).digest('base64url').slice(0, 16)
    const client: Client = {
      ...link,
      id: `client ${++this.lastClientId}`,
      node,
      layouts,
      clock,
      mayWrite,
      reached: this.reached
    }
    const services: Service[] = [queryService(client), cellService(client, digests), watchService(client)]
    return {
      welcome: { type: 'ClientWelcome', catalog: hello.catalogTag === catalogTag ? '' : catalog, catalogTag, mayWrite },
      services
    }
  }
}
