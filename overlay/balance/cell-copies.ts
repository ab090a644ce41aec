import { type Description, type Layouts, batchesOf } from '../../model/grid/cells.js'
import type { Clock } from '../../runtime/clock.js'
import { watermarkFromWire, watermarkToWire } from '../../wire/messages/freshness.js'
import { descriptionFromWire, descriptionToWire } from '../../wire/messages/queries.js'
import { recordsFromWire, recordsToWire } from '../../wire/messages/records.js'
import type { LocalCache } from '../context.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'

const CELLS_PER_REQUEST = 32

/** Moves whole cached cells between peers, for a handover or as hot copies. Neither side calls the back end for it. */
export class CellCopies {
  constructor(
    private readonly links: Links,
    private readonly cache: LocalCache,
    private readonly layouts: Layouts,
    private readonly clock: Clock
  ) {
    links.onRequest('Copy', ({ cells, release }) => {
      const { held, records, watermark } = cache.read(descriptionFromWire(cells, layouts, CELLS_PER_REQUEST))
      const reply = {
        type: 'CopyReply' as const,
        held: descriptionToWire(held, layouts),
        records: recordsToWire(records),
        stamp: watermarkToWire(watermark, clock.now())
      }
      if (release) cache.remove(held)
      return reply
    })
  }

  /**
   * `handover` moves the cells, and `copy` leaves them cached at the other peer too. They come with their watermark,
   * from which this peer catches up on changes.
   */
  async pull(from: Contact, description: Description, purpose: 'handover' | 'copy'): Promise<void> {
    for (const batch of batchesOf(description, CELLS_PER_REQUEST)) {
      const sentMs = this.clock.now()
      const { held, records, stamp } = await this.links.request(from, {
        type: 'Copy',
        cells: descriptionToWire(batch, this.layouts),
        release: purpose === 'handover'
      })
      const snapshot = { records: recordsFromWire(records), watermark: watermarkFromWire(stamp, sentMs) }
      await this.cache.insert(descriptionFromWire(held, this.layouts, CELLS_PER_REQUEST), snapshot, {
        asCopy: purpose === 'copy'
      })
    }
  }
}
