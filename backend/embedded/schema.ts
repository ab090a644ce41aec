/** The stored format of the embedded store: its SQLite tables, its manifest, and the binary form of a record. */
import type { Collection } from '../../model/feature/collection.js'
import type { RecordParts } from '../../model/feature/record.js'

/**
 * SQLite's `user_version`. Raise it when the tables change, or what an import makes of a file. A store that holds
 * writes cannot be imported again, so a new version must come with a conversion of such stores.
 */
export const STORE_VERSION = 2

/** A store's metadata, kept as JSON in the one row of its `manifest` table. */
export interface Manifest {
  /** A random id that tells this store from other imports of the same file. */
  identity: string
  /** The result of `signatureOfFile`. While that is unchanged, the file's content is not hashed again. */
  stamp: string
  contentHash: string
  /** The settings with which the file was imported, from `recipeOf`. */
  recipe: string
  /** Collection `i` lives in the tables `features_i` and `boxes_i`. */
  collections: StoredCollection[]
  /** The import's warnings about the data. They are logged at every start. */
  warnings: string[]
}

/** A collection without the settings that can change without a new import. */
export type StoredCollection = Omit<Collection, 'time' | 'typeParents'>

/**
 * The tables that writes maintain beside the features. The oldest row of `changes` only marks where the log starts, at
 * first position 0. The driver cuts text at a NUL, so a property's name is stored as JSON.
 */
export const WRITE_TABLES_SQL = `
  CREATE TABLE changes (position INTEGER PRIMARY KEY, total_weight INTEGER NOT NULL UNIQUE, table_number INTEGER, \
before BLOB, after BLOB);
  INSERT INTO changes (position, total_weight) VALUES (0, 0);
  CREATE TABLE write_keys (key TEXT NOT NULL UNIQUE, digest TEXT NOT NULL, used_at_ms INTEGER NOT NULL, records BLOB);
  CREATE TABLE tallies (table_number INTEGER PRIMARY KEY, features INTEGER NOT NULL, \
highest_deleted_id REAL NOT NULL DEFAULT 0);
  CREATE TABLE written_properties (table_number INTEGER NOT NULL, name_json TEXT NOT NULL, kind TEXT NOT NULL, \
UNIQUE (table_number, name_json))`

export function featureTables(table: number): string {
  return `
    CREATE TABLE features_${table} (
      slot INTEGER PRIMARY KEY, id NUMERIC NOT NULL UNIQUE, has_own_id INTEGER NOT NULL, type BLOB,
      west REAL, south REAL, east REAL, north REAL, record BLOB NOT NULL
    );
    CREATE VIRTUAL TABLE boxes_${table} USING rtree (slot, west, east, south, north)`
}

// A record is a header (the envelope, the flags, three byte lengths), then the id, the type and the GeoJSON.
// It gives its own length, so SQLite can join many into one value: far cheaper than a row for each.
const FLAGS = 32
const LENGTHS = 33
export const HEADER_BYTES = 45
const SPANS_ENVELOPE = 1
const HAS_ENVELOPE = 2
const HAS_TYPE = 4
const TEXT_ID = 8
const BIG_ID = 16

export function encodeRecord({ id, type, envelope, spansEnvelope, json }: RecordParts & { json: string }): Buffer {
  const texts = [String(id), type ?? '', json]
  const record = Buffer.allocUnsafe(texts.reduce((total, text) => total + Buffer.byteLength(text), HEADER_BYTES))
  for (let i = 0; i < 4; i++) record.writeDoubleLE(envelope?.[i] ?? 0, 8 * i)
  record[FLAGS] =
    (spansEnvelope ? SPANS_ENVELOPE : 0) |
    (envelope === null ? 0 : HAS_ENVELOPE) |
    (type === null ? 0 : HAS_TYPE) |
    (typeof id === 'string' ? TEXT_ID : typeof id === 'bigint' ? BIG_ID : 0)
  let at = HEADER_BYTES
  texts.forEach((text, i) => {
    const byteLength = record.write(text, at)
    record.writeUInt32LE(byteLength, LENGTHS + 4 * i)
    at += byteLength
  })
  return record
}

/** Each `json` is a view of `bytes`. */
export function decodeRecords(bytes: Buffer): Array<RecordParts & { json: Uint8Array }> {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  const double = (at: number): number => view.getFloat64(at, true)
  const records: Array<RecordParts & { json: Uint8Array }> = []
  for (let at = 0; at < bytes.length;) {
    const flags = bytes[at + FLAGS]
    const typeAt = at + HEADER_BYTES + view.getUint32(at + LENGTHS, true)
    const jsonAt = typeAt + view.getUint32(at + LENGTHS + 4, true)
    const end = jsonAt + view.getUint32(at + LENGTHS + 8, true)
    const id = bytes.toString('utf8', at + HEADER_BYTES, typeAt)
    records.push({
      id: flags & TEXT_ID ? id : flags & BIG_ID ? BigInt(id) : Number(id),
      type: flags & HAS_TYPE ? bytes.toString('utf8', typeAt, jsonAt) : null,
      envelope: flags & HAS_ENVELOPE ? [double(at), double(at + 8), double(at + 16), double(at + 24)] : null,
      spansEnvelope: (flags & SPANS_ENVELOPE) !== 0,
      json: new Uint8Array(bytes.buffer, bytes.byteOffset + jsonAt, end - jsonAt)
    })
    at = end
  }
  return records
}
