import { type Layouts, MAX_QUERY_CELLS } from '../model/cells.js'
import type { Clock } from '../model/environment.js'
import { encodeId } from '../model/feature.js'
import { parseJson } from '../model/json.js'
import { type FetchOptions, MAX_FILL_FEATURES } from '../model/scope.js'
import type { Page } from '../model/source.js'
import { hashesFromBytes, hashesToBytes } from '../model/version.js'
import { checkBatch } from '../model/write-check.js'
import type { WriteBatch } from '../model/write.js'
import { malformed } from '../wire/decode.js'
import { needFromWire, stampToWire, withinFromWire } from '../wire/freshness.js'
import type { Fill } from '../wire/generated/messages.js'
import type { MessageOf, ParentRequestType, ReplyTo } from '../wire/protocol.js'
import { descriptionFromWire, queryFromWire } from '../wire/queries.js'
import { idFromWire, recordsToWire } from '../wire/records.js'
import type { Digests } from './digests.js'
import { boxFromWire, deliveryToWire, newsToWire, pollFromWire, positionFromWire } from './news-codec.js'
import type { DataAccess } from './upstream.js'

const MAX_HISTORY_BOXES = 4096

export type ParentHandlers = { [Type in ParentRequestType]: (message: MessageOf<Type>, signal: AbortSignal) => Promise<ReplyTo<Type>> }

/** What a parent answers to each of `Upstream`'s requests. */
export function parentHandlers (data: DataAccess, digests: Digests, layouts: Layouts, clock: Clock): ParentHandlers {
  return {
    async Fetch ({ query, collection, id }, signal) {
      const page: Page = query === undefined
        ? { records: [await data.feature(collection, id, signal)].filter(record => record !== undefined), more: false }
        : await data.query(queryFromWire(query, clock.now()), signal)
      return { type: 'FetchReply', records: recordsToWire(page.records), more: page.more, matched: page.matched ?? -1 }
    },

    async Fill (fill, signal) {
      const arrivedMs = clock.now()
      const { records, stamp } = await data.fetchCells(descriptionFromWire(fill.cells, layouts, MAX_QUERY_CELLS), optionsOf(fill, arrivedMs, signal))
      return { type: 'FillReply', records: recordsToWire(records), stamp: stampToWire(stamp, arrivedMs) }
    },

    async Compare (compare, signal) {
      const arrivedMs = clock.now()
      const description = descriptionFromWire(compare.cells, layouts, MAX_QUERY_CELLS)
      const { stamp, differing, versions } = await digests.compare(data, description, hashesFromBytes(compare.digests), optionsOf(compare, arrivedMs, signal))
      return { type: 'Comparison', stamp: stampToWire(stamp, arrivedMs), differing, versions: hashesToBytes(versions) }
    },

    GetDeltas ({ versions, bases }) {
      const profiles = bases.flatMap(({ id, version, members }) => hashesFromBytes(version).slice(0, 1).map(hash => ({ id: idFromWire(id), version: hash, members })))
      const deltas = digests.deltas(hashesFromBytes(versions), profiles).map(delta => ({ ...delta, id: encodeId(delta.id) }))
      return Promise.resolve({ type: 'Deltas', deltas })
    },

    async Poll (poll, signal) {
      return { type: 'News', ...newsToWire(await data.poll(pollFromWire(poll, layouts), signal)) }
    },

    async GetHistory ({ collection, isEverywhere, boxes, after, until, mayReadLog }) {
      if (boxes.length > 4 * MAX_HISTORY_BOXES) throw malformed(`it names more than ${MAX_HISTORY_BOXES} boxes`)
      const region = isEverywhere ? null : Array.from({ length: boxes.length / 4 }, (_, i) => boxFromWire(boxes.slice(4 * i, 4 * i + 4))!)
      const history = await data.history({ collection, region, after: positionFromWire(after), until: positionFromWire(until), mayReadLog })
      return { type: 'History', isBehind: history === undefined, deliveries: history?.map(deliveryToWire) ?? [] }
    },

    async Write ({ batch }) {
      const { records, isReplay, position = -1 } = await data.write(batchFromWire(batch, layouts))
      return { type: 'Written', records: recordsToWire(records.filter(record => record !== null)), isReplay, position }
    }
  }
}

function optionsOf ({ need, withinMs, maxFeatures = 0 }: Pick<Fill, 'need' | 'withinMs'> & { maxFeatures?: number }, arrivedMs: number, unwanted: AbortSignal): FetchOptions {
  return { need: needFromWire(need, arrivedMs), deadlineMs: withinFromWire(withinMs, arrivedMs), unwanted, maxFeatures: Math.min(maxFeatures || Infinity, MAX_FILL_FEATURES) }
}

export function batchFromWire (text: string, layouts: Layouts): WriteBatch {
  return checkBatch(jsonOf(text), layouts)
}

function jsonOf (text: string): unknown {
  try {
    return parseJson(text)
  } catch {
    throw malformed('its writes are not JSON')
  }
}
