import './node-shims.js'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { generateKeyPair, generateKeyPairFromSeed } from '@libp2p/crypto/keys'
import type { Connection as Libp2pConnection, Libp2p, Logger, Stream } from '@libp2p/interface'
import { memory } from '@libp2p/memory'
import { tcp } from '@libp2p/tcp'
import { webSockets } from '@libp2p/websockets'
import { createLibp2p } from 'libp2p'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import type { ByteStream } from '../../wire/rpc/byte-stream.js'
import { checkListening, isLoopback, parseAddress } from './addresses.js'
import type { Connection, Network } from './network.js'

/** Names only the framing. The version of the messages travels in `Hello`, so that a mismatch can be explained. */
const PROTOCOL = '/disco/1'
const CLOSE_TIMEOUT_MS = 1000

/** libp2p builds several loggers for each connection, which take much of its memory even while they print nothing. */
const SILENT: Logger = Object.assign(() => {}, { error() {}, trace() {}, enabled: false, newScope: () => SILENT })

export interface Libp2pSettings {
  listen: readonly string[]
  /** What other peers are told to dial, where that differs from `listen`. */
  announce?: readonly string[]
  /** 32 bytes from which the peer id follows. A fresh identity by default. */
  identitySeed?: Uint8Array
  hasSecret: boolean
}

/** libp2p with Noise and yamux, over TCP, WebSocket, or memory within one process. */
export async function startLibp2pNetwork({
  listen,
  announce = [],
  identitySeed,
  hasSecret
}: Libp2pSettings): Promise<Network> {
  checkListening(listen, announce, hasSecret)
  const node = await createLibp2p({
    start: false,
    logger: process.env.DEBUG === undefined ? { forComponent: () => SILENT } : undefined,
    privateKey: await (identitySeed === undefined
      ? generateKeyPair('Ed25519')
      : generateKeyPairFromSeed('Ed25519', identitySeed)),
    addresses: { listen: [...listen], announce: [...announce] },
    transports: listen.some(address => address.startsWith('/memory/')) ? [memory()] : [tcp(), webSockets()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux({ enableKeepAlive: false })],
    // Heartbeats monitor the links, and `Links` limits their number. libp2p's default limits would refuse a burst of
    // joiners from one host.
    connectionMonitor: { enabled: false },
    connectionManager: { maxConnections: 4096, inboundConnectionThreshold: 1000, maxIncomingPendingConnections: 256 }
  })
  let accept = ({ stream }: Connection): void => stream.close()
  await node.handle(PROTOCOL, (stream, connection) => accept(adapt(stream, connection)), { maxInboundStreams: 1 })
  try {
    await node.start()
  } catch (error) {
    await node.stop()
    throw new DiscoError('invalid', `Cannot listen for peers on ${listen.join(', ')}: ${reasonOf(error)}.`, {
      cause: error
    })
  }
  return {
    self: { id: node.peerId.toString(), addresses: node.getMultiaddrs().map(String) },
    dial: (addresses, signal) => dial(node, addresses, signal),
    accept: handler => {
      accept = handler
    },
    close: async () => {
      await node.stop()
    }
  }
}

async function dial(node: Libp2p, addresses: readonly string[], signal: AbortSignal): Promise<Connection> {
  const targets = addresses.map(parseAddress)
  // A peer that listens on every interface also lists its loopback address. On another machine, that address leads to
  // some other process.
  const remote = targets.filter(address => !isLoopback(address))
  let connection: Libp2pConnection | undefined
  try {
    // `force`: a connection that libp2p still holds may be half open, which is why we are dialling.
    connection = await node.dial(remote.length > 0 ? remote : targets, { signal, force: true })
    return adapt(await connection.newStream(PROTOCOL, { signal }), connection)
  } catch (error) {
    connection?.abort(new Error('no stream'))
    throw new Error(reasonOf(error), { cause: error })
  }
}

const REASONS: Array<[RegExp, string]> = [
  [/EADDRINUSE/, 'the port is in use'],
  [/EADDRNOTAVAIL/, 'this machine has no such address'],
  [/EACCES/, 'permission was denied'],
  [/ECONNREFUSED|Could not connect/, 'nobody answers there'],
  [/ENOTFOUND|EAI_AGAIN/, 'the host name is not known'],
  [
    /does not match expected|UnexpectedPeer/i,
    'a peer with another id answers there. A peer keeps its id over a restart only with --data-dir'
  ],
  [/dial self/i, "that is this peer's own address"],
  [/UnsupportedProtocol|EncryptionFailed/, 'what answers there is not a DiSCO peer, or it hung up']
]

function reasonOf(error: unknown): string {
  const first: unknown = error instanceof AggregateError ? error.errors[0] : error
  const text = String(first)
  return REASONS.find(([pattern]) => pattern.test(text))?.[1] ?? messageOf(first).split('\n')[0]
}

/** Each connection carries one stream, and ends with it. */
function adapt(stream: Stream, connection: Libp2pConnection): Connection {
  const byteStream: ByteStream = {
    listen(listener) {
      const close = (): void => listener.close('the connection closed')
      stream.addEventListener('message', ({ data }) => {
        if (data instanceof Uint8Array) listener.data(data)
        else for (const piece of data) listener.data(piece)
      })
      // The stream sends its own backlog in a microtask after this event; ours follows it.
      stream.addEventListener('drain', () => queueMicrotask(listener.drain))
      stream.addEventListener('end', close)
      stream.addEventListener('close', close)
      if (stream.status !== 'open') queueMicrotask(close)
    },
    write(bytes) {
      try {
        return stream.send(bytes)
      } catch {
        // It is closing, and its listener is about to hear so.
        return false
      }
    },
    close() {
      const signal = AbortSignal.timeout(CLOSE_TIMEOUT_MS)
      stream
        .close({ signal })
        .then(() => connection.close({ signal }))
        .catch(() => connection.abort(new Error('closed')))
    }
  }
  return { remoteId: connection.remotePeer.toString(), stream: byteStream }
}
