import { versionOf } from '../../model/feature/version.js'
import type { FetchOptions } from '../../model/grid/cell-source.js'
import type { Layouts } from '../../model/grid/cells.js'
import { ParentCellClient } from '../../origin/parent-client.js'
import type { DeltaBase, Delta } from '../../push/sync/digests.js'
import type { Poll, PollResponse } from '../../push/sync/poll.js'
import type { Clock } from '../../runtime/clock.js'
import { compareShortly } from '../../wire/messages/short-versions.js'
import type { AskParent, MessageOf, ParentRequestType, ReplyTo } from '../../wire/rpc/protocol.js'
import type { Link } from './link.js'

/** More would not fit in a client's message. A feature whose base is left out is sent whole instead of as a patch. */
const MAX_BASES = 8192

/** Sends a peer's gateway the requests that an edge sends its parent, adapted to a phone's slow link and battery. */
export class GatewayClient extends ParentCellClient {
  /** How many polls in a row the peer received but failed, as it does while it is cut off from the source. */
  failedPolls = 0

  /** `guard` runs before each request is sent, and may throw to stop it. */
  constructor(
    private readonly link: Link,
    layouts: Layouts,
    clock: Clock,
    private readonly guard: () => void
  ) {
    const ask = (request: MessageOf<ParentRequestType>, signal?: AbortSignal): Promise<ReplyTo<ParentRequestType>> =>
      link.ask<ParentRequestType>(request, signal, guard)
    super(ask as AskParent, layouts, clock)
  }

  override async poll(poll: Poll, signal: AbortSignal): Promise<PollResponse> {
    try {
      const response = await super.poll(poll, signal)
      this.failedPolls = 0
      return response
    } catch (error) {
      if (this.link.state === 'online' && !signal.aborted) this.failedPolls++
      throw error
    }
  }

  override deltas(versions: readonly string[], bases: readonly DeltaBase[]): Promise<Delta[]> {
    return super.deltas(versions, bases.slice(0, MAX_BASES))
  }

  /** Tries the short form first, in which the peer sends only the first bytes of each version. */
  protected override async sendCompare(
    request: MessageOf<'Compare'>,
    options: FetchOptions
  ): Promise<ReplyTo<'Compare'>> {
    const held = new Set([...(options.held?.values() ?? [])].flat().map(versionOf))
    const comparison = await compareShortly(short => this.link.ask(short, options.unwanted, this.guard), request, [
      ...held
    ])
    return comparison ?? super.sendCompare(request, options)
  }
}
