import type { Box } from '../../model/geometry/box.js'
import type { Answer, Trace } from '../../model/query/source.js'
import { malformed } from '../codec/decode.js'
import type { ShipReply } from '../codec/generated/messages.js'
import { recordsFromWire, recordsToWire } from './records.js'

const OUTCOMES: ReadonlyArray<Trace['cache']> = ['hit', 'partial', 'miss', 'bypass']

export function answerToWire({
  records,
  more,
  matched = -1,
  ageMs,
  isStale,
  missing,
  plan,
  trace: { cache, fetched, hops }
}: Answer): ShipReply {
  return {
    records: recordsToWire(records),
    more,
    matched,
    ageMs,
    isStale,
    missing: missing.flat(),
    cache: OUTCOMES.indexOf(cache),
    fetched,
    hops,
    plan: JSON.stringify(plan) ?? ''
  }
}

export function answerFromWire({
  records,
  more,
  matched,
  ageMs,
  isStale,
  missing,
  cache,
  fetched,
  hops,
  plan
}: ShipReply): Answer {
  if (cache >= OUTCOMES.length || missing.length % 4 !== 0 || !(ageMs >= 0))
    throw malformed('an answer is out of range')
  return {
    records: recordsFromWire(records),
    more,
    matched: matched < 0 ? undefined : matched,
    ageMs,
    isStale,
    missing: Array.from({ length: missing.length / 4 }, (_, i) => missing.slice(4 * i, 4 * i + 4) as unknown as Box),
    plan: plan === '' ? undefined : parsePlan(plan),
    trace: { cache: OUTCOMES[cache], fetched, hops }
  }
}

function parsePlan(text: string): Answer['plan'] {
  try {
    return JSON.parse(text) as Answer['plan']
  } catch {
    throw malformed('its plan is not JSON')
  }
}
