import { createHash } from 'node:crypto'
import { stringifyJson } from '../model/feature/json.js'

/** A short hash of a value. It is stored with idempotency keys and served in ids, so the algorithm must not change. */
export function fingerprint(value: unknown): string {
  return createHash('sha256').update(stringifyJson(value)).digest('hex').slice(0, 32)
}
