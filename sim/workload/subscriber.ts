import { and, instanceOf, intersectsBox } from '../../model/filter/expression.js'
import { watchService } from '../../peer/gateway/watches.js'
import { RemoteWatches } from '../../push/rules/remote-watches.js'
import { decodeMessage } from '../../wire/codec/decode.js'
import { encodeMessage } from '../../wire/codec/encode.js'
import type { MessageOf } from '../../wire/rpc/protocol.js'
import { type Fence, SubscriptionChecker } from '../checkers/subscription.js'
import type { Joined } from '../engine/cluster.js'
import type { Run } from '../engine/run.js'

/**
 * A watching client: the SDK's watch protocol and the gateway's, joined by a simulated link with limited bandwidth
 * towards the client.
 */
export class Subscriber {
  readonly subscriptions: SubscriptionChecker[] = []
  peer?: Joined
  private readonly watches: RemoteWatches
  private hangUp = (): void => {}

  constructor(
    private readonly run: Run,
    private readonly bytesPerSecond: number
  ) {
    this.watches = new RemoteWatches(run.clock)
  }

  watch(fence: Fence, withinMs: number): void {
    const { run } = this
    const subscription = new SubscriptionChecker(run, fence, withinMs, fault =>
      run.violate('watches', [`at ${this.peer?.name ?? 'no peer'}, ${fault}`])
    )
    const filter = and([intersectsBox(fence.box), instanceOf(fence.type === null ? 'all' : [fence.type])])
    this.subscriptions.push(subscription)
    this.watches.watch({ collection: run.dataset.collection.id, filter, withinMs }, update =>
      subscription.receive(update)
    )
  }

  /** Replaces the current link. Messages still in flight on the old one are lost. */
  connect(peer: Joined, watches = peer.node.watches): void {
    const {
      clock,
      settings: { latencyMs }
    } = this.run
    this.disconnect()
    this.peer = peer
    let isOpen = true
    let freeAtMs = 0
    const toPeer = (action: () => void): void =>
      void peer.host.clock.after(latencyMs, () => {
        if (isOpen) action()
      })
    const toClient = (byteLength: number, action: () => void): void => {
      freeAtMs = Math.max(freeAtMs, clock.now()) + (1000 * byteLength) / this.bytesPerSecond
      clock.after(freeAtMs - clock.now() + latencyMs, () => {
        if (isOpen) action()
      })
    }
    const service = watchService({
      node: { ...peer.node, watches },
      clock: peer.host.clock,
      notify: batch => {
        const bytes = encodeMessage(batch)
        toClient(bytes.length, () => this.watches.receive(decodeMessage(bytes) as MessageOf<'WatchEvents'>))
      },
      disconnect: () => toClient(0, () => this.disconnect())
    })
    const hangingUp = new AbortController()
    this.hangUp = () => {
      isOpen = false
      hangingUp.abort()
      service.close()
    }
    this.watches.connected({
      request: message =>
        new Promise((resolve, reject) =>
          toPeer(() => {
            Promise.resolve(service.handlers[message.type]!(message as never, hangingUp.signal)).then(
              reply => toClient(0, () => resolve(reply)),
              (error: Error) => toClient(0, () => reject(error))
            )
          })
        ),
      notify: message => toPeer(() => service.notices[message.type](message as never))
    })
  }

  disconnect(): void {
    this.hangUp()
    this.hangUp = () => {}
    this.peer = undefined
    this.watches.disconnected()
  }
}
