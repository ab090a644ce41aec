import type { WriteBatch } from '../../model/change/write.js'
import { checkBatch } from '../../model/change/write-check.js'
import { parseJson } from '../../model/feature/json.js'
import { Layouts } from '../../model/grid/cells.js'
import { malformed } from '../codec/decode.js'

export function batchFromWire(text: string, layouts: Layouts): WriteBatch {
  return checkBatch(jsonOf(text), layouts)
}

function jsonOf(text: string): unknown {
  try {
    return parseJson(text)
  } catch {
    throw malformed('its writes are not JSON')
  }
}
