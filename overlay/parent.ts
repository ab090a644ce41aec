import { DiscoError, messageOf } from '../model/errors.js'
import type { FeatureRecord } from '../model/record.js'
import type { Page, Query, Source } from '../model/source.js'
import { LinkError } from '../wire/channel.js'
import type { MessageOf } from '../wire/protocol.js'
import { queryFromWire, queryToWire } from '../wire/queries.js'
import { recordsFromWire, recordsToWire } from '../wire/records.js'
import type { Context } from './context.js'
import type { Links } from './links.js'
import type { Contact } from './network.js'
import type { Origins } from './origins.js'

const MAX_RELAY_DEPTH = 3
const MAX_RELAYS_TRIED = 2
/** An origin under load may stall for a while, and there may be no other. */
const PATIENCE_BEATS = 4

type Fetch = MessageOf<'Fetch'>
type FetchReply = MessageOf<'FetchReply'>

/** The back end, as the rest of a peer reads it. */
export type Backend = Pick<Source, 'query' | 'feature'>

/** Lets edges read an origin's source. */
export function serveFetches (links: Links, backend: Backend): void {
  links.onRequest('Fetch', async ({ query, collection, id }, _, signal) => {
    const page: Page = query === undefined
      ? { records: [await backend.feature(collection, id, signal)].filter(record => record !== undefined), more: false }
      : await backend.query(queryFromWire(query), signal)
    return { type: 'FetchReply', records: recordsToWire(page.records), more: page.more, matched: page.matched ?? -1 }
  })
}

/**
 * An edge's way to the data. Its parent is an origin where it can reach one, and otherwise another edge, which relays.
 * It keeps a parent for as long as that one answers.
 */
export class Parent implements Backend {
  current?: Contact
  /** Peers that may be asked to relay, the likeliest first. */
  relays: () => Contact[] = () => []

  constructor (private readonly context: Context, private readonly links: Links, private readonly origins: Origins) {
    links.onRequest('Fetch', (fetch, _, signal) => this.fetch(fetch, signal))
  }

  async query (query: Query, signal?: AbortSignal): Promise<Page> {
    const { records, more, matched } = await this.fetch({ type: 'Fetch', query: queryToWire(query), collection: '', id: '', via: [] }, signal)
    return { records: recordsFromWire(records), more, matched: matched < 0 ? undefined : matched }
  }

  async feature (collection: string, id: string, signal?: AbortSignal): Promise<FeatureRecord | undefined> {
    return recordsFromWire((await this.fetch({ type: 'Fetch', collection, id, via: [] }, signal)).records).at(0)
  }

  private async fetch (fetch: Fetch, signal?: AbortSignal): Promise<FetchReply> {
    const via = [...fetch.via, this.context.self.id]
    const tried = new Set(via)
    let unreachable = 'this peer knows of none'
    let reported: DiscoError | undefined
    for (let contact; (contact = this.nextCandidate(via, tried, reported === undefined)) !== undefined;) {
      tried.add(contact.id)
      const isOrigin = this.origins.others().some(({ id }) => id === contact.id)
      try {
        const reply = await this.links.request(contact, { ...fetch, via }, { signal, patienceBeats: PATIENCE_BEATS })
        this.origins.report(contact.id, false)
        if (this.current?.id !== contact.id) this.context.log.info({ parent: contact.id }, 'reaching the data through a parent')
        this.current = contact
        return reply
      } catch (error) {
        signal?.throwIfAborted()
        if (!(error instanceof DiscoError) || error.kind !== 'unavailable') throw error
        if (this.current?.id === contact.id) this.current = undefined
        if (!isOrigin) continue
        // An origin that says its database is down has given the cause. A relay would only ask it again.
        if (error instanceof LinkError) unreachable = `${contact.addresses[0] ?? contact.id}: ${messageOf(error)}`
        else reported = error
        this.origins.report(contact.id, error instanceof LinkError)
      }
    }
    throw reported ?? new DiscoError('unavailable', `The data is not cached here, and no origin can be reached (${unreachable}).`)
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
