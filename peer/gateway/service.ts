import type { Layouts } from '../../model/grid/cells.js'
import type { Clock } from '../../runtime/clock.js'
import type { MessageOf, NoticeType, ReplyTo, RequestType } from '../../wire/rpc/protocol.js'
import type { PeerNode } from '../node/peer-node.js'
import type { GatewayLimit } from './limits.js'

/** Sends notices to a client, or disconnects it. */
export interface ClientLink {
  notify: (message: MessageOf<NoticeType>) => void
  disconnect: (reason: string) => void
}

/** What a service knows of the one client it serves. */
export interface Client extends ClientLink {
  /** Unique among this peer's connections and members. */
  id: string
  node: PeerNode
  layouts: Layouts
  clock: Clock
  mayWrite: boolean
  /** Counts, for /status, that a limit was reached. */
  reached: (limit: GatewayLimit) => void
}

/** Handles one group of a client's requests. Each connection gets its own, once its handshake has passed. */
export interface Service {
  /** The signal aborts when the client gives up or goes away. Nothing in a message can be trusted. */
  handlers: {
    [Type in RequestType]?: (message: MessageOf<Type>, signal: AbortSignal) => ReplyTo<Type> | Promise<ReplyTo<Type>>
  }
  /** Throwing closes the connection. */
  notices?: { [Type in NoticeType]?: (message: MessageOf<Type>) => void }
  /** The connection has ended. */
  close: () => void
}
