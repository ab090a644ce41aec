// A new peer's first contact with an overlay, through its seeds: the addresses given with --join.
import type { Catalog } from '../../model/feature/collection.js'
import { sleep } from '../../runtime/clock.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { catalogFromWire } from '../../wire/messages/catalog.js'
import type { OverlayContext } from '../context.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import type { Origins } from './origins.js'
import { contactFromWire } from './peer-record.js'

const ROUNDS = 3
const MAX_PAUSE_MS = 1000

export function seedContact(address: string): Contact {
  return { id: /\/p2p\/([^/]+)$/.exec(address)?.[1] ?? '', addresses: [address] }
}

/** Tries a step of joining at each seed in turn, for a few rounds. A seed that refuses is not tried again. */
export async function atSomeSeed<Result>(
  { clock, settings }: OverlayContext,
  seeds: readonly Contact[],
  step: (seed: Contact) => Promise<Result>
): Promise<Result> {
  const failures = new Map<Contact, { reason: string; kind: DiscoError['kind'] }>()
  const isFinal = (seed: Contact): boolean => (failures.get(seed)?.kind ?? 'unavailable') !== 'unavailable'
  for (let round = 0; round < ROUNDS && !seeds.every(isFinal); round++) {
    if (round > 0) await sleep(clock, Math.min(MAX_PAUSE_MS, settings.heartbeatMs))
    for (const seed of seeds.filter(seed => !isFinal(seed))) {
      try {
        return await step(seed)
      } catch (error) {
        const { cause } = error as Error
        failures.set(seed, { reason: messageOf(error), kind: cause instanceof DiscoError ? cause.kind : 'unavailable' })
      }
    }
  }
  const lines = [...failures].map(
    ([seed, { reason }]) => `Cannot join ${seed.addresses[0]}: ${reason.replace(/\.?$/, '.')}`
  )
  throw new DiscoError([...failures.values()][0].kind, lines.join(' '))
}

/** The catalog of the overlay that the seed belongs to. Fills in the seed's id, which its address need not hold. */
export async function fetchCatalog(links: Links, origins: Origins, seed: Contact): Promise<Catalog> {
  const reply = await links.request(seed, { type: 'GetCatalog', knownTag: '' })
  seed.id = contactFromWire(reply.contact).id
  origins.learn(reply.origins.map(contactFromWire), seed.id)
  return catalogFromWire(reply.catalog)
}
