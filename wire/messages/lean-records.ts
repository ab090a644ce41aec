import type { Feature } from '../../model/feature/feature.js'
import { envelopeOf } from '../../model/geometry/box.js'
import { malformed } from '../codec/decode.js'
import type { Message } from '../codec/generated/messages.js'

/**
 * Drops the features' bounding boxes from a message to a client. They do not compress, and would be a third of what a
 * phone downloads. The client computes them from the geometries, in `restoreEnvelopes`.
 */
export function withoutEnvelopes(message: Message): Message {
  return 'records' in message ? { ...message, records: { ...message.records, envelopes: [] } } : message
}

export function restoreEnvelopes(message: Message): void {
  if (!('records' in message)) return
  try {
    const features = JSON.parse(`[${new TextDecoder().decode(message.records.json.subarray(0, -1))}]`) as Feature[]
    message.records.envelopes = features.flatMap(({ geometry }) => envelopeOf(geometry) ?? [NaN, NaN, NaN, NaN])
  } catch {
    throw malformed('a feature is not GeoJSON')
  }
}
