import type * as wire from '../../wire/codec/generated/messages.js'

export interface Addressed {
  contact: wire.Contact
  handout: wire.Handout
}

/** A change that goes to many sharers leaves the origin once. */
export function packHandouts(all: readonly Addressed[]): wire.Handouts {
  const deliveries: wire.Delivery[] = []
  const places = new Map<string, number>()
  const placeOf = (delivery: wire.Delivery): number => {
    // The forms of one change differ in their kind, or in what they leave out.
    const form = [
      delivery.position,
      delivery.kind,
      delivery.from.length,
      delivery.to.length,
      delivery.after.length
    ].join()
    if (!places.has(form)) places.set(form, deliveries.push(delivery) - 1)
    return places.get(form)!
  }
  const sharers = all.map(({ contact, handout }) => ({
    contact,
    handout: { ...handout, news: { ...handout.news, deliveries: [] } },
    places: handout.news.deliveries.map(placeOf)
  }))
  return { deliveries, sharers }
}

/** One that cannot be put together is left to the origin: the write stands, and must not be reported as failed. */
export function unpackHandouts({ deliveries, sharers }: wire.Handouts): Addressed[] {
  return sharers
    .filter(({ places }) => places.every(place => place < deliveries.length))
    .map(({ contact, handout, places }) => ({
      contact,
      handout: { ...handout, news: { ...handout.news, deliveries: Array.from(places, place => deliveries[place]) } }
    }))
}
