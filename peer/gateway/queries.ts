import { type FeatureRecord, totalByteLength } from '../../model/feature/record.js'
import { isInWorld } from '../../model/geometry/sphere.js'
import { nearestAnswer } from '../../model/query/nearest.js'
import type { Answer, Query } from '../../model/query/source.js'
import { DiscoError } from '../../runtime/errors.js'
import { malformed } from '../../wire/codec/decode.js'
import { answerToWire } from '../../wire/messages/answers.js'
import { queryFromWire } from '../../wire/messages/queries.js'
import { GATEWAY_LIMITS } from './limits.js'
import type { Client, Service } from './service.js'

/** Answers the queries that a client sends whole, bypassing its own cache. */
export function queryService(client: Client): Service {
  const { node, layouts, clock } = client
  return {
    handlers: {
      async Ship({ query: wireQuery, maxAgeMs, nearest, explain }, signal) {
        const freshness = { maxAgeMs: maxAgeMs >= 0 ? maxAgeMs : undefined }
        const query: Query = { ...queryFromWire(wireQuery, clock.now()), freshness, explain }
        if (query.limit < 1) throw malformed('its limit is zero')
        if (query.limit > GATEWAY_LIMITS.pageFeatures) {
          client.reached('pageFeatures')
          throw new DiscoError('too-large', `A page holds at most ${GATEWAY_LIMITS.pageFeatures} features.`)
        }
        const answer = await (nearest.length === 0 ? node.query(query, signal) : search(query, nearest, signal))
        checkReplySize(answer.records, client)
        return { type: 'ShipReply', ...answerToWire(answer) }
      }
    },
    close() {}
  }

  function search(
    query: Query,
    [longitude, latitude, radiusMeters]: readonly number[],
    signal: AbortSignal
  ): Promise<Answer> {
    if (!isInWorld(longitude, latitude) || !(radiusMeters >= 0)) throw malformed('its centre or radius is out of range')
    return nearestAnswer(
      node,
      query,
      { collection: layouts.of(query.collection).collection, center: [longitude, latitude], radiusMeters },
      signal
    )
  }
}

export function checkReplySize(records: readonly FeatureRecord[], { reached }: Client): void {
  if (totalByteLength(records) <= GATEWAY_LIMITS.replyBytes) return
  reached('replyBytes')
  throw new DiscoError(
    'too-large',
    `The answer is over the ${GATEWAY_LIMITS.replyBytes >> 20} MiB that a client is sent: lower the limit.`
  )
}
