/** The memory that the cache's objects take, as V8 lays them out on a 64-bit machine. bench/footprint.js checks it. */
import { columnBytes } from '../../model/feature/column.js'
import type { FeatureId } from '../../model/feature/feature.js'
import type { Pack } from '../../model/feature/pack.js'
import type { FeatureRecord } from '../../model/feature/record.js'

/** A cell's own objects and its entries in the index, the eviction lists and an origin's scopes. */
export const CELL_BYTES = 1450
export const REFERENCE_BYTES = 8
/** A crossing feature's entry in the shared table. */
export const SHARED_ENTRY_BYTES = 112
const PACK_BYTES = 750
const RECORD_BYTES = 72

/** For a pack made by `packOf`, whose arrays share one buffer. */
export function packBytes(pack: Pack): number {
  return PACK_BYTES + pack.bytes.buffer.byteLength + columnBytes(pack)
}

/** A record apart from its pack. */
export function recordBytes({ id }: FeatureRecord): number {
  return RECORD_BYTES + idBytes(id)
}

/** Not counting the reference to it. A small integer takes nothing more. */
export function idBytes(id: FeatureId): number {
  return typeof id === 'string' ? 20 + id.length : typeof id === 'bigint' ? 24 : id === (id | 0) ? 0 : 16
}

export function typeBytes(type: string | null): number {
  return 28 + (type?.length ?? 0)
}
