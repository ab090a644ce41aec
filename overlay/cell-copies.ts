import { type Description, type Layouts, cellsOf, groupCells } from '../model/cells.js'
import { descriptionFromWire, descriptionToWire } from '../wire/queries.js'
import { recordsFromWire, recordsToWire } from '../wire/records.js'
import type { LocalCache } from './context.js'
import type { Links } from './links.js'
import type { Contact } from './network.js'

const CELLS_PER_REQUEST = 32

/** Moves whole cached cells between peers, for a handover or as hot copies. Neither side calls the back end for it. */
export class CellCopies {
  constructor (private readonly links: Links, private readonly cache: LocalCache, private readonly layouts: Layouts) {
    links.onRequest('Copy', ({ cells, release }) => {
      const { held, records } = cache.read(descriptionFromWire(cells, layouts, CELLS_PER_REQUEST))
      const reply = { type: 'CopyReply' as const, held: descriptionToWire(held, layouts), records: recordsToWire(records) }
      if (release) cache.remove(held)
      return reply
    })
  }

  /** `handover` moves the cells; `copy` leaves the other peer its own. */
  async pull (from: Contact, { collection, groups }: Description, purpose: 'handover' | 'copy'): Promise<void> {
    const cells = cellsOf(groups)
    for (let start = 0; start < cells.length; start += CELLS_PER_REQUEST) {
      const batch = descriptionToWire({ collection, groups: groupCells(cells.slice(start, start + CELLS_PER_REQUEST)) }, this.layouts)
      const { held, records } = await this.links.request(from, { type: 'Copy', cells: batch, release: purpose === 'handover' })
      this.cache.insert(descriptionFromWire(held, this.layouts, CELLS_PER_REQUEST), recordsFromWire(records), { asCopy: purpose === 'copy' })
    }
  }
}
