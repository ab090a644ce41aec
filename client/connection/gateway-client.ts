import { versionOf } from '../../model/feature/version.js'
import type { FetchOptions } from '../../model/grid/cell-source.js'
import { Layouts } from '../../model/grid/cells.js'
import { ParentCellClient } from '../../origin/parent-client.js'
import type { Base, Delta } from '../../push/sync/digests.js'
import type { Poll, PollResponse } from '../../push/sync/poll.js'
import type { Clock } from '../../runtime/clock.js'
import { compareShortly } from '../../wire/messages/short-versions.js'
import type { AskParent, MessageOf, ParentRequestType, ReplyTo } from '../../wire/rpc/protocol.js'
import { Link } from './link.js'

/** More would not fit in a client's message. A feature that is asked for without a base comes whole. */
const MAX_BASES = 8192

/** Asks a peer's gateway what an edge asks its parent, in ways that suit a phone's slow link and battery. */
export class GatewayClient extends ParentCellClient {
  /** Polls in a row that the peer received and failed, because it is itself cut off from the source. */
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

  override deltas(versions: readonly string[], bases: readonly Base[]): Promise<Delta[]> {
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
