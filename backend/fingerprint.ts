import { createHash } from 'node:crypto'
import { stringifyJson } from '../model/feature/json.js'

/** A short name for a value. It is stored with idempotency keys and served as ids, so it must not change. */
export function fingerprint(value: unknown): string {
  return createHash('sha256').update(stringifyJson(value)).digest('hex').slice(0, 32)
}
