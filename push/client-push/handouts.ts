import type * as wire from '../../wire/codec/generated/messages.js'

export interface AddressedHandout {
  contact: wire.Contact
  handout: wire.Handout
}

/** Lists each distinct change once, so that one that goes to many sharers leaves the origin only once. */
export function packHandouts(all: readonly AddressedHandout[]): wire.Handouts {
  const deliveries: wire.Delivery[] = []
  const indexByForm = new Map<string, number>()
  const indexOf = (change: wire.Delivery): number => {
    // One change can be encoded in several ways, which differ in their kind or in the fields that they leave out.
    const form = [change.position, change.kind, change.from.length, change.to.length, change.after.length].join()
    if (!indexByForm.has(form)) indexByForm.set(form, deliveries.push(change) - 1)
    return indexByForm.get(form)!
  }
  const sharers = all.map(({ contact, handout }) => ({
    contact,
    handout: { ...handout, news: { ...handout.news, deliveries: [] } },
    places: handout.news.deliveries.map(indexOf)
  }))
  return { deliveries, sharers }
}

/**
 * Skips a malformed handout instead of throwing, since the write is committed and must not be reported as failed. The
 * origin then answers that sharer's poll itself.
 */
export function unpackHandouts({ deliveries, sharers }: wire.Handouts): AddressedHandout[] {
  return sharers
    .filter(({ places }) => places.every(index => index < deliveries.length))
    .map(({ contact, handout, places }) => ({
      contact,
      handout: { ...handout, news: { ...handout.news, deliveries: Array.from(places, index => deliveries[index]) } }
    }))
}
