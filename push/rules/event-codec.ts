import { decodeId, encodeId } from '../../model/feature/feature.js'
import { DiscoError, ERROR_KINDS } from '../../runtime/errors.js'
import { malformed } from '../../wire/codec/decode.js'
import { EVENT_KINDS, type ResyncReason, type WatchEvent } from './events.js'
import type * as wire from '../../wire/codec/generated/messages.js'

const NOTHING = new Uint8Array(0)

export function eventToWire(event: WatchEvent): wire.WatchEvent {
  const { watch, cursor, patches = [] } = event
  return {
    watch,
    kind: EVENT_KINDS.indexOf(event.kind),
    cursor,
    id: 'id' in event ? encodeId(event.id) : '',
    feature: 'json' in event && patches.length === 0 ? event.json : NOTHING,
    patches: patches.map(bytes => ({ bytes })),
    reason: 'reason' in event ? event.reason : 'error' in event ? event.error.message : '',
    errorKind: 'error' in event ? event.error.kind : ''
  }
}

/** An update that came as patches has an empty `json`. A kind from a later version counts as progress. */
export function eventFromWire({
  watch,
  kind: index,
  cursor,
  id: idText,
  feature,
  patches,
  reason,
  errorKind
}: wire.WatchEvent): WatchEvent {
  const kind = EVENT_KINDS.at(index) ?? 'progress'
  switch (kind) {
    case 'enter':
    case 'update':
    case 'leave': {
      const id = decodeId(idText)
      if (id === undefined) throw malformed('an event has no id')
      if (kind === 'leave') return { watch, cursor, kind, id }
      return { watch, cursor, kind, id, json: new Uint8Array(feature), patches: patches.map(({ bytes }) => bytes) }
    }
    case 'resync':
      return { watch, cursor, kind, reason: reason as ResyncReason }
    case 'offline':
      return { watch, cursor, kind, reason }
    case 'failed':
      return {
        watch,
        cursor,
        kind,
        error: new DiscoError(ERROR_KINDS.find(known => known === errorKind) ?? 'internal', reason)
      }
    default:
      return { watch, cursor, kind }
  }
}
