import { HASH_BYTES, hashOf, hashesToBytes } from '../../model/feature/version.js'
import type { Snapshot } from '../../model/grid/cell-source.js'
import { type Description, type Layouts, MAX_QUERY_CELLS } from '../../model/grid/cells.js'
import { areEqual, concatenate } from '../../runtime/bytes.js'
import { DiscoError } from '../../runtime/errors.js'
import { decodeMessage } from '../codec/decode.js'
import { encodeMessage } from '../codec/encode.js'
import { descriptionFromWire, descriptionToWire } from './queries.js'
import { recordsFromWire, recordsToWire } from './records.js'

/**
 * Some cached cells as they are kept on a disk or in a phone's storage:
 *
 *     "DSC" | u8 format version | hash of the rest | a StoredCells message
 */
const MAGIC = new TextEncoder().encode('DSC')
const FORMAT_VERSION = 1
const HEADER_BYTES = MAGIC.length + 1 + HASH_BYTES

export interface StoredCells extends Snapshot {
  held: Description
}

/** The data set and the grids that stored cells belong to. */
export interface StoredOf {
  dataset: string
  layouts: Layouts
}

/** At most `MAX_QUERY_CELLS` cells. */
export function encodeStoredCells(
  { held, records, watermark }: StoredCells,
  { dataset, layouts }: StoredOf
): Uint8Array {
  const message = encodeMessage({
    type: 'StoredCells',
    dataset,
    held: descriptionToWire(held, layouts),
    records: recordsToWire(records),
    ...watermark
  })
  return concatenate([MAGIC, Uint8Array.of(FORMAT_VERSION), hashesToBytes([hashOf(message)]), message])
}

/** Throws a `DiscoError` that says why, if the bytes are damaged, of a newer format, or of another data set or grid. */
export function decodeStoredCells(bytes: Uint8Array, { dataset, layouts }: StoredOf, nowMs: number): StoredCells {
  const body = bytes.subarray(HEADER_BYTES)
  const isOurs = areEqual(bytes.subarray(0, MAGIC.length), MAGIC)
  if (isOurs && bytes[MAGIC.length] > FORMAT_VERSION)
    throw new DiscoError('refused', 'they were stored by a newer DiSCO')
  const isWhole = isOurs && areEqual(bytes.subarray(MAGIC.length + 1, HEADER_BYTES), hashesToBytes([hashOf(body)]))
  const message = isWhole ? decodeMessage(body) : undefined
  if (message?.type !== 'StoredCells') throw new DiscoError('invalid', 'they are damaged')
  if (message.dataset !== dataset) throw new DiscoError('refused', 'they are of another data set')
  const { position, settledAt, asOfMs } = message
  return {
    held: descriptionFromWire(message.held, layouts, MAX_QUERY_CELLS),
    records: recordsFromWire(message.records),
    // A time in the future means that the clock was set back. Their age is unknown, so they count as very old.
    watermark: { position, settledAt, asOfMs: asOfMs <= nowMs ? asOfMs : 0 }
  }
}
