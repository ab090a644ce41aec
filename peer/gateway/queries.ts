import { type FeatureRecord, totalByteLength } from '../../model/feature/record.js'
import type { Query } from '../../model/query/source.js'
import { DiscoError } from '../../runtime/errors.js'
import { malformed } from '../../wire/codec/decode.js'
import { answerToWire } from '../../wire/messages/answers.js'
import { circleFromWire, queryFromWire } from '../../wire/messages/queries.js'
import { GATEWAY_LIMITS } from './limits.js'
import type { Client, Service } from './service.js'

/** Answers the queries that a client sends whole, bypassing its own cache. */
export function queryService(client: Client): Service {
  const { node, clock } = client
  return {
    handlers: {
      async Ship({ query: wireQuery, maxAgeMs, nearest, explain }, signal) {
        const freshness = { maxAgeMs: maxAgeMs >= 0 ? maxAgeMs : undefined }
        const query: Query = {
          ...queryFromWire(wireQuery, clock.now()),
          freshness,
          explain,
          nearest: circleFromWire(nearest)
        }
        if (query.nearest !== undefined && query.after !== undefined)
          throw malformed('the nearest features have no pages')
        if (query.limit < 1) throw malformed('its limit is zero')
        if (query.limit > GATEWAY_LIMITS.pageFeatures) {
          client.reached('pageFeatures')
          throw new DiscoError('too-large', `A page holds at most ${GATEWAY_LIMITS.pageFeatures} features.`)
        }
        const answer = await node.query(query, signal)
        checkReplySize(answer.records, client)
        return { type: 'ShipReply', ...answerToWire(answer) }
      }
    },
    close() {}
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
