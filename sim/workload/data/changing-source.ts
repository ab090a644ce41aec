import { Layouts } from '../../../model/grid/cells.js'
import type { Source } from '../../../model/query/source.js'
import { type Clock, sleep } from '../../../runtime/clock.js'
import { DiscoError } from '../../../runtime/errors.js'
import type { Random } from '../../../runtime/random.js'
import type { ChangingDatabase } from './changing-database.js'
import type { BackendTally } from './memory-source.js'

const MEAN_ONE_WAY_MS = 2.5
const FEATURES_PER_MS = 200
/** Now and then a call or its answer is slow, so that later ones overtake it. */
const SLOW_TRIPS = { share: 0.02, factor: 40 }
const LOST_WAKE_UP_SHARE = 0.02

/**
 * One origin's connection to a changing database. Each call takes effect somewhere between its start and its answer.
 */
export function changingSource(
  database: ChangingDatabase,
  { clock, random }: { clock: Clock; random: Random },
  tally: BackendTally
): Source {
  const { collection } = database
  let stopWaking = (): void => {}
  const oneWayMs = (): number => 2 * MEAN_ONE_WAY_MS * random() * (random() < SLOW_TRIPS.share ? SLOW_TRIPS.factor : 1)
  const travel = async (failure: string): Promise<void> => {
    await sleep(clock, oneWayMs())
    if (database.isDown) throw new DiscoError('unavailable', failure)
  }
  const call = async <Result>(work: () => Result): Promise<Result> => {
    await travel('The database cannot be reached.')
    const result = work()
    await travel('The connection to the database broke, so the outcome is unknown.')
    return result
  }
  const layouts = new Layouts({ collections: [collection] })
  return {
    catalog: { dataset: `simulated:${collection.id}`, collections: [collection] },
    async query(query, signal) {
      layouts.of(query.collection)
      const page = await call(() => database.page(query))
      tally.queries++
      tally.features += page.records.length
      await sleep(clock, page.records.length / FEATURES_PER_MS)
      signal?.throwIfAborted()
      return page
    },
    async feature(collectionId, id) {
      layouts.of(collectionId)
      return await call(() => database.feature(id))
    },
    changes: {
      read: after => call(() => database.readLog(after)),
      onWake(listener) {
        stopWaking()
        stopWaking = database.onChange(() => {
          if (random() >= LOST_WAKE_UP_SHARE) clock.after(oneWayMs(), listener)
        })
      }
    },
    write: batch => call(() => database.write(batch)),
    close: () => Promise.resolve(stopWaking())
  }
}
