import { DiscoError, messageOf } from '../model/errors.js'
import { LinkError } from '../wire/channel.js'
import { type AskParent, type MessageOf, PARENT_REQUESTS, type ParentRequestType, type ReplyTo } from '../wire/protocol.js'
import type { Context } from './context.js'
import type { Links } from './links.js'
import type { Contact } from './network.js'
import type { Origins } from './origins.js'

const MAX_RELAY_DEPTH = 3
const MAX_RELAYS_TRIED = 2
/** An origin under load may stall for a while, and there may be no other. */
const PATIENCE_BEATS = 4

const UNKNOWN_OUTCOME = 'The link to the origin broke, so the write may or may not have been committed. With an idempotency key it can safely be sent again.'

type Request = MessageOf<ParentRequestType>
type Reply = ReplyTo<ParentRequestType>

/**
 * An edge's way to the data. Its parent is an origin where it can reach one, and otherwise another edge, which relays.
 * It keeps a parent for as long as that one answers.
 */
export class Parent {
  current?: Contact
  /** Peers that may be asked to relay, the likeliest first. */
  relays: () => Contact[] = () => []

  constructor (private readonly context: Context, private readonly links: Links, private readonly origins: Origins) {
    for (const type of PARENT_REQUESTS) links.onRequest(type, (request, _, signal) => this.send(request, signal))
  }

  readonly ask = ((request: Request, signal?: AbortSignal) => this.send(request, signal)) as AskParent

  private async send (request: Request, signal?: AbortSignal): Promise<Reply> {
    const via = [...request.via, this.context.self.id]
    let wasSent = false
    const tried = new Set(via)
    let unreachable = 'this peer knows of none'
    let reported: DiscoError | undefined
    for (let contact; (contact = this.nextCandidate(via, tried, reported === undefined)) !== undefined;) {
      tried.add(contact.id)
      const isOrigin = this.origins.others().some(({ id }) => id === contact.id)
      try {
        let reply: Reply
        if (request.type === 'Write' && !request.mayRepeat) {
          const sent = await this.links.requestOnce<'Write'>(contact, { ...request, via }, PATIENCE_BEATS)
          wasSent = true
          reply = await sent.reply
        } else {
          reply = await this.links.request<ParentRequestType>(contact, { ...request, via }, { signal, patienceBeats: PATIENCE_BEATS })
        }
        this.origins.report(contact.id, false)
        if (this.current?.id !== contact.id) this.context.log.info({ parent: contact.id }, 'reaching the data through a parent')
        this.current = contact
        return reply
      } catch (error) {
        signal?.throwIfAborted()
        if (!(error instanceof DiscoError) || error.kind !== 'unavailable') throw error
        if (this.current?.id === contact.id) this.current = undefined
        if (wasSent && error instanceof LinkError) throw new DiscoError('unavailable', UNKNOWN_OUTCOME, { cause: error })
        if (wasSent) throw error
        if (!isOrigin) continue
        // An origin that says its database is down has given the cause. A relay would only ask it again.
        if (error instanceof LinkError) unreachable = `${contact.addresses[0] ?? contact.id}: ${messageOf(error)}`
        else reported = error
        this.origins.report(contact.id, error instanceof LinkError)
      }
    }
    throw reported ?? new DiscoError('unavailable', `${request.type === 'Fill' ? 'The data is not cached here, and no' : 'No'} origin can be reached (${unreachable}).`)
  }

  private nextCandidate (via: readonly string[], tried: ReadonlySet<string>, mayRelay: boolean): Contact | undefined {
    const origins = this.origins.others()
    const relaysTried = [...tried].filter(id => !via.includes(id) && !origins.some(origin => origin.id === id)).length
    const relayLimit = via.length === 1 ? MAX_RELAYS_TRIED : via.length <= MAX_RELAY_DEPTH ? 1 : 0
    const isUntried = ({ id }: Contact): boolean => !tried.has(id)
    const isAnswering = (contact: Contact): boolean => isUntried(contact) && !this.links.isSuspect(contact.id)
    const current = origins.find(({ id }) => id === this.current?.id) ?? this.current
    if (current !== undefined && isAnswering(current)) return current
    return origins.find(isAnswering) ?? origins.find(isUntried) ??
      (mayRelay && relaysTried < relayLimit ? this.relays().find(isAnswering) : undefined)
  }
}
