import type { OverlayContext } from '../overlay/context.js'
import type { Origins } from '../overlay/membership/origins.js'
import type { Links } from '../overlay/transport/links.js'
import type { Contact } from '../overlay/transport/network.js'
import { DiscoError, messageOf } from '../runtime/errors.js'
import { LinkError } from '../wire/rpc/channel.js'
import {
  type AskParent,
  type MessageOf,
  PARENT_REQUESTS,
  type ParentRequestType,
  type ReplyTo
} from '../wire/rpc/protocol.js'

const MAX_RELAY_DEPTH = 3
const MAX_RELAYS_TRIED = 2
/** An origin under load may stall for a while, and there may be no other. */
const MAX_SILENCE_BEATS = 4
const SEEK_ORIGIN_BEATS = 2

const UNKNOWN_OUTCOME =
  'The link to the origin broke, so the write may or may not have been committed. ' +
  'With an idempotency key it can safely be sent again.'
const DATA_DEPENDENT_REFUSALS = ['not-found', 'conflict', 'changed']

type Request = MessageOf<ParentRequestType>
type Reply = ReplyTo<ParentRequestType>

/** One request's search for a parent. */
interface Search {
  /** The edges it has passed, this one last. */
  via: string[]
  /** Why the last origin could not be reached. */
  unreachable: string
  /** A failure that an origin itself replied with. */
  reported?: { by: string; error: DiscoError }
}

/**
 * Chooses the parent through which an edge reaches the data, and fails over to another. The parent is an origin where
 * one can be reached, and otherwise another edge, which relays. An origin is kept for as long as it answers, and a
 * relay only until an origin can be reached again.
 */
export class ParentSelector {
  current?: Contact
  /** Peers that may be asked to relay, the likeliest first. */
  relays: () => Contact[] = () => []
  private nextSeekMs = -Infinity
  /** The last parent logged. One whose database is down is dropped and adopted repeatedly, but logged only once. */
  private loggedId?: string

  constructor(
    private readonly context: OverlayContext,
    private readonly links: Links,
    private readonly origins: Origins
  ) {
    for (const type of PARENT_REQUESTS) links.onRequest(type, (request, _, signal) => this.send(request, signal))
  }

  readonly ask = ((request: Request, signal?: AbortSignal) => this.send(request, signal)) as AskParent

  private async send(request: Request, signal?: AbortSignal): Promise<Reply> {
    const search: Search = { via: [...request.via, this.context.self.id], unreachable: 'this peer knows of none' }
    const { via } = search
    let writesSent = 0
    for await (const contact of this.candidates(search, request.type !== 'Poll' || request.maxAgeMs !== Infinity)) {
      try {
        signal?.throwIfAborted()
        let reply: Reply
        if (request.type === 'Write') {
          const sent = await this.links.requestOnce<'Write'>(contact, { ...request, via }, MAX_SILENCE_BEATS)
          writesSent++
          reply = await sent.reply
        } else {
          reply = await this.links.request<ParentRequestType>(
            contact,
            { ...request, via },
            { signal, maxSilenceBeats: MAX_SILENCE_BEATS }
          )
        }
        this.origins.report(contact.id, false)
        this.noteReply(contact)
        return reply
      } catch (error) {
        signal?.throwIfAborted()
        // A refusal of the second copy does not prove that nothing was written: the first may still be on its way, and
        // succeed because the data has changed by then.
        if (writesSent > 1 && error instanceof DiscoError && DATA_DEPENDENT_REFUSALS.includes(error.kind)) {
          throw new DiscoError('unavailable', `${UNKNOWN_OUTCOME} A second copy was refused: ${error.message}`, {
            cause: error
          })
        }
        if (!(error instanceof DiscoError) || error.kind !== 'unavailable') throw error
        const mustNotResend = request.type === 'Write' && !request.mayRepeat && writesSent > 0
        if (this.current?.id === contact.id) this.current = undefined
        this.noteFailure(contact, error, search)
        if (mustNotResend && error instanceof LinkError)
          throw new DiscoError('unavailable', UNKNOWN_OUTCOME, { cause: error })
        if (mustNotResend) throw error
      }
    }
    const opening = request.type === 'Fill' ? 'The data is not cached here, and no' : 'No'
    throw (
      search.reported?.error ??
      new DiscoError('unavailable', `${opening} origin can be reached (${search.unreachable}).`)
    )
  }

  /**
   * Yields the likeliest parent, then the origins in the order that they answer a dial, then relays, then a lost peer.
   * Each is looked for only once the one before has failed.
   */
  private async *candidates(search: Search, isAwaited: boolean): AsyncGenerator<Contact> {
    const { via } = search
    const isAnswering = ({ id }: Contact): boolean => !via.includes(id) && !this.links.isSuspect(id)
    const origins = this.origins.others()
    const first = [origins.find(({ id }) => id === this.current?.id) ?? this.current ?? [], origins]
      .flat()
      .find(isAnswering)
    if (first !== undefined) yield first
    // The first candidate is tried again if it was only silent: its link may date from a fault that has since ended.
    const tried = new Set([search.reported?.by])
    const untriedOrigins = (): Contact[] =>
      this.origins
        .others()
        // A relay skips the origins that it suspects: the edge that asked has already waited for them.
        .filter(origin => !tried.has(origin.id) && (via.length === 1 || isAnswering(origin)))
    for (let relaysLeft = via.length === 1 ? MAX_RELAYS_TRIED : via.length <= MAX_RELAY_DEPTH ? 1 : 0; ;) {
      const untried = untriedOrigins()
      // An origin that says its database is down has given the cause. A relay would only ask it again.
      const mayRelay = untried.length === 0 && search.reported === undefined && relaysLeft-- > 0
      const next = mayRelay
        ? this.relays().find(relay => relay.id !== first?.id && !tried.has(relay.id) && isAnswering(relay))
        : await this.firstReached(untried, search)
      if (next === undefined && untried.length === 0) break
      for (const { id } of next === undefined ? untried : [next]) tried.add(id)
      if (next !== undefined) yield next
    }
    // Dialling every lost peer is worthwhile when a client is waiting, but not for a routine poll, which repeats
    // anyway.
    if (!isAwaited || via.length > 1 || search.reported !== undefined) return
    const lostPeer = await this.firstReached(
      this.origins.lostPeers().filter(({ id }) => !tried.has(id)),
      search
    )
    if (lostPeer !== undefined) yield lostPeer
  }

  /** Dials them all at once, so that the timeouts of dead peers do not add up. */
  private firstReached(origins: readonly Contact[], search: Search): Promise<Contact | undefined> {
    return Promise.any(
      origins.map(origin =>
        this.links.reach(origin).then(
          () => origin,
          (error: LinkError) => {
            this.noteFailure(origin, error, search)
            throw error
          }
        )
      )
    ).catch(() => undefined)
  }

  /** Replies come in any order, so a late one from an earlier parent must not displace the present one. */
  private noteReply(from: Contact): void {
    const { current } = this
    if (current === undefined || this.links.isSuspect(current.id) || (this.isOrigin(from) && !this.isOrigin(current)))
      this.adopt(from)
    const { clock, settings } = this.context
    if (this.isOrigin(from) || clock.now() < this.nextSeekMs) return
    this.nextSeekMs = Infinity
    void this.firstReached(this.origins.others(), { via: [], unreachable: '' }).then(origin => {
      this.nextSeekMs = clock.now() + SEEK_ORIGIN_BEATS * settings.heartbeatMs
      if (origin !== undefined && (this.current === undefined || !this.isOrigin(this.current))) this.adopt(origin)
    })
  }

  private adopt(parent: Contact): void {
    if (this.loggedId !== parent.id) this.context.log.info({ parent: parent.id }, 'reaching the data through a parent')
    this.loggedId = parent.id
    this.current = parent
  }

  private isOrigin({ id }: Contact): boolean {
    return this.origins.others().some(origin => origin.id === id)
  }

  private noteFailure({ id, addresses }: Contact, error: DiscoError, search: Search): void {
    if (!this.isOrigin({ id, addresses })) return
    if (error instanceof LinkError) search.unreachable = `${addresses[0] ?? id}: ${messageOf(error)}`
    else search.reported = { by: id, error }
    this.origins.report(id, error instanceof LinkError)
  }
}
