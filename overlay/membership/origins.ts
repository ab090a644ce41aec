import type { OverlayContext } from '../context.js'
import type { Contact } from '../transport/network.js'

const MAX_ORIGINS = 8

/**
 * The origins that this peer has heard of. Heartbeats spread them, so an edge whose parent dies knows where else to
 * ask.
 */
export class Origins {
  /** Rises when there is a change to announce. */
  revision = 0
  /** Peers that we were cut off from. If they answer again, they may know of origins that started meanwhile. */
  lostPeers: () => Contact[] = () => []
  private readonly known = new Map<string, { contact: Contact; hasFailed: boolean }>()

  constructor(
    private readonly context: OverlayContext,
    private readonly isOrigin: boolean
  ) {}

  /** Those that last answered, or were never tried, come first. */
  others(): Contact[] {
    return [...this.known.values()]
      .sort((a, b) => Number(a.hasFailed) - Number(b.hasFailed))
      .map(({ contact }) => contact)
  }

  toAnnounce(): Contact[] {
    const working = [...this.known.values()].filter(({ hasFailed }) => !hasFailed).map(({ contact }) => contact)
    return this.isOrigin ? [this.context.self, ...working] : working
  }

  learn(contacts: readonly Contact[], fromId: string): void {
    for (const contact of contacts) {
      const old = this.known.get(contact.id)
      const hasMoved = old !== undefined && old.contact.addresses.join() !== contact.addresses.join()
      // A second-hand address may be older than ours, so it replaces only one that has failed.
      const isUpdate =
        old === undefined || (contact.id === fromId ? old.hasFailed || hasMoved : old.hasFailed && hasMoved)
      if (contact.id === this.context.self.id || !isUpdate || (old === undefined && !this.makeRoom())) continue
      this.known.set(contact.id, { contact, hasFailed: false })
      this.revision++
    }
  }

  report(id: string, hasFailed: boolean): void {
    const origin = this.known.get(id)
    if (origin !== undefined) origin.hasFailed = hasFailed
  }

  private makeRoom(): boolean {
    if (this.known.size < MAX_ORIGINS) return true
    for (const [id, { hasFailed }] of this.known) if (hasFailed) return this.known.delete(id)
    this.context.limits.reached('origins')
    return false
  }
}
