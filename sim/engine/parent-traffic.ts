import type { Connection, Network } from '../../overlay/transport/network.js'
import { decodeMessage } from '../../wire/codec/decode.js'
import { FrameReader, MAX_MESSAGE_BYTES } from '../../wire/rpc/frames.js'
import { PARENT_REQUESTS, REPLIES } from '../../wire/rpc/protocol.js'

const COUNTED = new Set<string>(PARENT_REQUESTS.flatMap(type => [type, REPLIES[type]]))

/**
 * Counts the bytes of the messages between a peer and its parent or children, both ways: fills, polls and digests, with
 * their replies.
 */
export class ParentTraffic {
  bytes = 0

  tap(network: Network): Network {
    return {
      self: network.self,
      dial: async (addresses, signal) => this.tapConnection(await network.dial(addresses, signal)),
      accept: handler => network.accept(connection => handler(this.tapConnection(connection))),
      close: () => network.close()
    }
  }

  private tapConnection({ remoteId, stream }: Connection): Connection {
    const [sent, received] = [0, 1].map(
      () =>
        new FrameReader(MAX_MESSAGE_BYTES, ({ payload }) => {
          if (payload.length > 0 && COUNTED.has(decodeMessage(payload).type)) this.bytes += payload.length
        })
    )
    return {
      remoteId,
      stream: {
        listen: listener =>
          stream.listen({
            ...listener,
            data(bytes) {
              received.push(bytes)
              listener.data(bytes)
            }
          }),
        write(bytes) {
          sent.push(bytes)
          return stream.write(bytes)
        },
        close: () => stream.close()
      }
    }
  }
}
