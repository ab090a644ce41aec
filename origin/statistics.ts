import { type Change, isReset } from '../model/change/change.js'
import type { Feed } from '../model/change/feed.js'
import type { Catalog, Collection } from '../model/feature/collection.js'
import { boxContains, boxUnion } from '../model/geometry/box.js'
import type { Source } from '../model/query/source.js'
import type { OverlayContext } from '../overlay/context.js'
import { Links } from '../overlay/transport/links.js'
import type { Contact } from '../overlay/transport/network.js'
import type { Clock } from '../runtime/clock.js'
import { messageOf } from '../runtime/errors.js'
import type { Log } from '../runtime/log.js'
import { catalogFromWire, statisticsTag } from '../wire/messages/catalog.js'

/** A collection is surveyed again once this share of its features has changed, or at least so many. */
const CHANGED_SHARE = 0.2
const MIN_CHANGES = 8
/** A burst of changes is waited out for this long. */
const SETTLE_MS = 1000
/** The time between two surveys, unless the collection was reset or has doubled or halved. */
const ROUTINE_MS = 60_000
const UNTRACKED_MS = 600_000
/** Surveys of a collection take at most about one part in this many of the time. */
const REST_FACTOR = 100
const EDGE_REFRESH_BEATS = 10

interface Survey {
  collection: Collection
  /** As of the last survey. */
  featureCount: number
  changes: number
  endedMs: number
  tookMs: number
  dueMs: number
  cancel?: () => void
}

/**
 * At an origin, keeps each collection's extent, count and sample in step with its data, by changing the catalog in
 * place. The change log moves the count and widens the extent at once. The back end is surveyed again for the rest.
 */
export class StatisticsKeeper {
  private readonly surveys = new Map<string, Survey>()

  constructor(
    private readonly source: Pick<Source, 'statistics'>,
    { collections }: Catalog,
    private readonly feed: Feed,
    private readonly context: { clock: Clock; log: Log }
  ) {
    for (const collection of collections) {
      const survey = {
        collection,
        featureCount: collection.featureCount,
        changes: 0,
        endedMs: context.clock.now(),
        tookMs: 0,
        dueMs: Infinity
      }
      this.surveys.set(collection.id, survey)
      this.scheduleIfUntracked(survey)
    }
    feed.listen(changes => changes.forEach(change => this.note(change)))
  }

  private note(change: Change): void {
    const survey = this.surveys.get(change.collection)
    if (survey === undefined) return
    if (isReset(change)) return this.schedule(survey, 0)
    const { collection } = survey
    const envelope = change.after?.envelope
    collection.featureCount = Math.max(
      0,
      collection.featureCount + Number(change.before === null) - Number(change.after === null)
    )
    if (envelope != null && (collection.extent === null || !boxContains(collection.extent, envelope)))
      collection.extent = boxUnion(collection.extent ?? envelope, envelope)
    if (++survey.changes < Math.max(MIN_CHANGES, CHANGED_SHARE * survey.featureCount)) return
    const growth = (collection.featureCount + 1) / (survey.featureCount + 1)
    this.schedule(survey, growth >= 2 || growth <= 0.5 ? 0 : ROUTINE_MS)
  }

  private scheduleIfUntracked(survey: Survey): void {
    if (!this.feed.tracked.has(survey.collection.id)) this.schedule(survey, UNTRACKED_MS)
  }

  /** No sooner than `restMs` after the last survey. */
  private schedule(survey: Survey, restMs: number): void {
    const { clock } = this.context
    const dueMs = Math.max(clock.now() + SETTLE_MS, survey.endedMs + Math.max(restMs, REST_FACTOR * survey.tookMs))
    if (this.source.statistics === undefined || dueMs >= survey.dueMs) return
    survey.cancel?.()
    survey.dueMs = dueMs
    survey.cancel = clock.after(dueMs - clock.now(), () => void this.run(survey))
  }

  private async run(survey: Survey): Promise<void> {
    const { clock, log } = this.context
    const { collection } = survey
    const startedMs = clock.now()
    survey.changes = 0
    try {
      const { extent, featureCount, sample, featureBytes } = await this.source.statistics!(collection.id)
      // The survey may have missed changes that were committed while it ran, and that have widened the extent since.
      const isBehind = survey.changes > 0 && collection.extent !== null
      Object.assign(collection, {
        featureCount,
        sample,
        featureBytes,
        extent: isBehind ? boxUnion(extent ?? collection.extent!, collection.extent!) : extent
      })
      survey.featureCount = featureCount
    } catch (error) {
      log.debug({ collection: collection.id, reason: messageOf(error) }, 'a survey failed')
    }
    Object.assign(survey, { endedMs: clock.now(), tookMs: clock.now() - startedMs, dueMs: Infinity })
    if (survey.changes >= MIN_CHANGES) this.schedule(survey, survey.changes >= survey.featureCount ? 0 : ROUTINE_MS)
    this.scheduleIfUntracked(survey)
  }
}

/** At an edge, copies the statistics from its parent's catalog into its own, now and then. */
export function followStatistics(
  catalog: Catalog,
  links: Links,
  parentOf: () => Contact | undefined,
  { clock, log, settings }: OverlayContext
): void {
  const refresh = async (parent: Contact): Promise<void> => {
    const reply = await links.request(parent, { type: 'GetCatalog', knownTag: statisticsTag(catalog) })
    const theirs = reply.catalog === '' ? [] : catalogFromWire(reply.catalog).collections
    for (const { id, extent, featureCount, sample, featureBytes } of theirs)
      Object.assign(catalog.collections.find(own => own.id === id) ?? {}, {
        extent,
        featureCount,
        sample,
        featureBytes
      })
  }
  const refreshLater = (): void => {
    clock.after(EDGE_REFRESH_BEATS * settings.heartbeatMs, () => {
      const parent = parentOf()
      void (parent === undefined || links.isSuspect(parent.id) ? Promise.resolve() : refresh(parent))
        .catch((error: unknown) => log.debug({ reason: messageOf(error) }, 'the statistics could not be refreshed'))
        .finally(refreshLater)
    })
  }
  refreshLater()
}
