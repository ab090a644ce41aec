import { Layouts } from '../../model/grid/cells.js'
import type { ChangeTreePlugin } from '../../origin/plugin.js'
import type { OverlayContext } from '../../overlay/context.js'
import { Links } from '../../overlay/transport/links.js'
import { ClientPush, type ClientPushCounts } from '../../push/client-push/client-push.js'
import { type SharerCounts, Sharers } from '../../push/client-push/sharers.js'
import type { AskParent, ParentHandlers } from '../../wire/rpc/protocol.js'

export type ClientPushStatus = { isOn: boolean } & ClientPushCounts & SharerCounts

/**
 * Plugs Client-Push into a node. An edge uses it only if `isOn`. An origin supports it for any edge that asks, and sets
 * nothing up until one has.
 */
export class ClientPushPlugin implements ChangeTreePlugin {
  private edge?: ClientPush
  private origin?: Sharers

  constructor(
    private readonly isOn: boolean,
    private readonly context: OverlayContext,
    private readonly links: Links,
    private readonly layouts: Layouts
  ) {
    // Registered even when off: a handout may arrive for an earlier run of this peer, and a notice without a handler
    // would close the link.
    links.onNotice('Handout', handout => this.edge?.receive(handout))
  }

  get status(): ClientPushStatus {
    const none = { sent: 0, received: 0, ignored: 0, handedOut: 0, backstops: 0 }
    return { isOn: this.isOn, ...none, ...this.edge?.counts, ...this.origin?.counts }
  }

  wrapRequests(ask: AskParent): AskParent {
    if (!this.isOn) return ask
    this.edge = new ClientPush(ask, this.context.self, ({ id, addresses }, handout) =>
      this.links.notify({ id, addresses: [...addresses] }, handout)
    )
    return this.edge.ask
  }

  wrapHandlers(inner: ParentHandlers): ParentHandlers {
    const sharing = (): ParentHandlers => (this.origin ??= new Sharers(inner, this.layouts, this.context)).handlers
    return {
      ...inner,
      Write: (write, signal) => (write.writer === undefined ? inner : sharing()).Write(write, signal),
      Poll: (poll, signal) => (poll.sharer === undefined ? inner : sharing()).Poll(poll, signal)
    }
  }
}
