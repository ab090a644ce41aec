import { encodeId } from '../model/feature/feature.js'
import { hashesFromBytes, hashesToBytes } from '../model/feature/version.js'
import { type FetchOptions, MAX_FILL_FEATURES } from '../model/grid/cell-source.js'
import { type Layouts, MAX_QUERY_CELLS } from '../model/grid/cells.js'
import type { Page } from '../model/query/source.js'
import type { Digests } from '../push/sync/digests.js'
import {
  boxFromWire,
  changeToWire,
  pollFromWire,
  pollResponseToWire,
  positionFromWire
} from '../push/sync/poll-codec.js'
import type { Clock } from '../runtime/clock.js'
import { malformed } from '../wire/codec/decode.js'
import type { Fill } from '../wire/codec/generated/messages.js'
import { requirementFromWire, watermarkToWire, withinFromWire } from '../wire/messages/freshness.js'
import { descriptionFromWire, queryFromWire } from '../wire/messages/queries.js'
import { idFromWire, recordsToWire } from '../wire/messages/records.js'
import { batchFromWire } from '../wire/messages/writes.js'
import type { ParentHandlers } from '../wire/rpc/protocol.js'
import type { DataAccess } from './data-access.js'

const MAX_HISTORY_BOXES = 4096

/**
 * Answers the requests of `parent-client.ts`, at an origin for its edges and at a gateway for SDK clients. A miss
 * arrives as `Fill`, or as `Compare` and `GetDeltas` if the child holds outdated copies of the cells.
 */
export function parentHandlers(data: DataAccess, digests: Digests, layouts: Layouts, clock: Clock): ParentHandlers {
  return {
    async Fetch({ query, collection, id }, signal) {
      const page: Page =
        query === undefined
          ? {
              records: [await data.feature(collection, id, signal)].filter(record => record !== undefined),
              more: false
            }
          : await data.query(queryFromWire(query, clock.now()), signal)
      return { type: 'FetchReply', records: recordsToWire(page.records), more: page.more, matched: page.matched ?? -1 }
    },

    async Fill(fill, signal) {
      const arrivedMs = clock.now()
      const { records, watermark } = await data.fetchCells(
        descriptionFromWire(fill.cells, layouts, MAX_QUERY_CELLS),
        optionsOf(fill, arrivedMs, signal)
      )
      return { type: 'FillReply', records: recordsToWire(records), stamp: watermarkToWire(watermark, arrivedMs) }
    },

    async Compare(compare, signal) {
      const arrivedMs = clock.now()
      const description = descriptionFromWire(compare.cells, layouts, MAX_QUERY_CELLS)
      const { watermark, differing, versions } = await digests.compare(
        data,
        description,
        hashesFromBytes(compare.digests),
        optionsOf(compare, arrivedMs, signal)
      )
      return {
        type: 'Comparison',
        stamp: watermarkToWire(watermark, arrivedMs),
        differing,
        versions: hashesToBytes(versions)
      }
    },

    async GetDeltas({ versions, bases }) {
      const profiles = bases.flatMap(({ id, version, members }) =>
        hashesFromBytes(version)
          .slice(0, 1)
          .map(hash => ({ id: idFromWire(id), version: hash, members }))
      )
      const deltas = await digests.deltas(hashesFromBytes(versions), profiles)
      return { type: 'Deltas', deltas: deltas.map(delta => ({ ...delta, id: encodeId(delta.id) })) }
    },

    async Poll(poll, signal) {
      return { type: 'News', ...pollResponseToWire(await data.poll(pollFromWire(poll, layouts), signal)) }
    },

    async GetHistory({ collection, isEverywhere, boxes, after, until, mayReadLog }) {
      if (boxes.length > 4 * MAX_HISTORY_BOXES) throw malformed(`it names more than ${MAX_HISTORY_BOXES} boxes`)
      const region = isEverywhere
        ? null
        : Array.from({ length: boxes.length / 4 }, (_, i) => boxFromWire(boxes.slice(4 * i, 4 * i + 4))!)
      const history = await data.history({
        collection,
        region,
        after: positionFromWire(after),
        until: positionFromWire(until),
        mayReadLog
      })
      return { type: 'History', isBehind: history === undefined, deliveries: history?.map(changeToWire) ?? [] }
    },

    async Write({ batch }) {
      const { records, isReplay, position = -1 } = await data.write(batchFromWire(batch, layouts))
      return { type: 'Written', records: recordsToWire(records.filter(record => record !== null)), isReplay, position }
    }
  }
}

function optionsOf(
  { need, withinMs, maxFeatures = 0 }: Pick<Fill, 'need' | 'withinMs'> & { maxFeatures?: number },
  arrivedMs: number,
  unwanted: AbortSignal
): FetchOptions {
  return {
    requirement: requirementFromWire(need, arrivedMs),
    deadlineMs: withinFromWire(withinMs, arrivedMs),
    unwanted,
    maxFeatures: Math.min(maxFeatures || Infinity, MAX_FILL_FEATURES)
  }
}
