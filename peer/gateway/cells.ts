import type { DataAccess } from '../../origin/data-access.js'
import { parentHandlers } from '../../origin/parent-handlers.js'
import type { Digests } from '../../push/sync/digests.js'
import type { PollResponse, Poll } from '../../push/sync/poll.js'
import { DiscoError } from '../../runtime/errors.js'
import { shortenComparison } from '../../wire/messages/short-versions.js'
import { GATEWAY_LIMITS } from './limits.js'
import { checkReplySize } from './queries.js'
import type { Client, Service } from './service.js'

/** Type names take memory too: this many characters of them count as one more cell. */
const TYPE_CHARACTERS_PER_CELL = 1024

/** Serves a client's cache as its parent: cells, changes to them, and writes. */
export function cellService(client: Client, digests: Digests): Service {
  const {
    id,
    node: { forClients },
    layouts,
    clock
  } = client
  const scope = new ScopeLimiter(client)
  const data: DataAccess = {
    ...forClients,
    async fetchCells(description, options) {
      const snapshot = await forClients.fetchCells(description, options)
      checkReplySize(snapshot.records, client)
      return snapshot
    },
    async poll(poll, signal) {
      scope.edit(poll)
      // The follower name in the poll is ignored, so that a client has one scope and cannot edit another's.
      const response = await forClients.poll({ ...poll, follower: id }, signal)
      scope.dropOutdated(response)
      return response
    }
  }
  const { Fill, Compare, GetDeltas, Poll, Write } = parentHandlers(data, digests, layouts, clock)
  return {
    handlers: {
      Fill,
      Compare,
      ShortCompare: async ({ compare, places }, signal) =>
        shortenComparison(await Compare({ ...compare, type: 'Compare' }, signal), places),
      GetDeltas,
      Poll,
      Write(write, signal) {
        if (!client.mayWrite)
          throw new DiscoError(
            'read-only',
            'Writing needs a peer that has DISCO_WRITE_TOKEN, and that token as `token`.'
          )
        return Write(write, signal)
      }
    },
    close: () => forClients.forget(id)
  }
}

/** Limits the scope that one client follows: cells only, never areas, and at most `scopeCells` of them. */
class ScopeLimiter {
  private readonly weights = new Map<string, number>()
  private total = 0
  private generation = NaN

  constructor(private readonly client: Client) {}

  edit({ generation, round, edits }: Poll): void {
    if (edits.some(({ mode }) => mode.endsWith('area')))
      throw new DiscoError('refused', 'A client may follow only cells.')
    if (round === 1 && generation !== this.generation) this.begin(generation)
    // The publisher answers a poll of another generation without applying its edits.
    if (generation !== this.generation) return
    let added = 0
    for (const { collection, mode, keys, types } of edits) {
      const weight = mode === 'drop-cell' ? 0 : 1 + Math.floor(String(types).length / TYPE_CHARACTERS_PER_CELL)
      for (const key of keys) this.set(collection, key, weight)
      added += weight * keys.length
    }
    if (Math.max(added, this.total) <= GATEWAY_LIMITS.scopeCells) return
    this.begin(NaN)
    this.client.node.forClients.forget(this.client.id)
    this.client.reached('scopeCells')
    throw new DiscoError('too-large', `A client may follow ${GATEWAY_LIMITS.scopeCells} cells.`)
  }

  /** The publisher stops following a lazy cell once it has reported the cell as outdated. */
  dropOutdated({ outdated }: PollResponse): void {
    for (const { collection, key } of outdated) this.set(collection, key, 0)
  }

  private begin(generation: number): void {
    this.generation = generation
    this.weights.clear()
    this.total = 0
  }

  private set(collection: string, key: number, weight: number): void {
    const name = `${key} ${collection}`
    this.total += weight - (this.weights.get(name) ?? 0)
    if (weight === 0) this.weights.delete(name)
    else this.weights.set(name, weight)
  }
}
