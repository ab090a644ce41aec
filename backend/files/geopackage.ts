import { createReadStream, createWriteStream } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import type { PropertyKind } from '../../model/feature/collection.js'
import type { Geometry, Properties } from '../../model/feature/feature.js'
import type { Json } from '../../model/feature/json.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { Job } from '../../runtime/job.js'
import { systemClock } from '../../runtime/system-clock.js'
import { type SqlValue, Sqlite, sqliteCodeOf } from '../embedded/sqlite.js'
import { readWkb } from '../wkb.js'
import { finiteOrNull, shortFloat, textValue } from './column-values.js'
import { Projections } from './crs.js'
import { journalsOf } from './input-file.js'
import { type FeatureSink, type Layer, type ReadOptions, exactInteger, setProperty } from './layer.js'
import { type DecodeText, fieldDecoder } from './text.js'

/** Declared column types, without a length such as that of `TEXT(80)`. */
const KINDS: Array<[RegExp, PropertyKind]> = [
  [/^BOOL/, 'boolean'],
  [/INT/, 'integer'],
  [/^(FLOAT|DOUBLE|REAL)/, 'number'],
  [/^(DATETIME|TIMESTAMP)/, 'timestamp'],
  [/^DATE$/, 'date'],
  [/^(TEXT|BLOB)|CHAR/, 'string']
]
/** The bytes of the envelope in a geometry's header, by the code in its flags. */
const ENVELOPE_BYTES = [0, 32, 48, 48, 64]

/** A layer for each table of features. */
export async function geopackageLayers(options: ReadOptions): Promise<Layer[]> {
  // SQLite writes beside a database that it opens, and may write to it, so it is given a copy.
  const { input, scratchDir } = options
  const copy = join(scratchDir, 'source.gpkg')
  await pipeline(input.chunks(), createWriteStream(copy))
  for (const { suffix } of await journalsOf(input.path))
    await pipeline(createReadStream(input.path + suffix), createWriteStream(copy + suffix))
  try {
    return new Geopackage(new Sqlite(copy), options).layers()
  } catch (error) {
    throw explained(error)
  }
}

function explained(error: unknown): unknown {
  if (!/^SQLITE_(CORRUPT|NOTADB)/.test(sqliteCodeOf(error) ?? '') && !messageOf(error).includes('malformed'))
    return error
  return new DiscoError('invalid', `the GeoPackage is truncated or damaged (${messageOf(error)})`)
}

interface Column {
  name: string
  declaredType: string
  kind: PropertyKind | null
}

class Geopackage {
  private readonly decode: DecodeText

  constructor(
    private readonly sqlite: Sqlite,
    private readonly options: ReadOptions
  ) {
    const encoding = sqlite.value<string>('PRAGMA encoding') ?? 'UTF-8'
    this.decode = fieldDecoder(encoding === 'UTF-8' ? options.file.encoding : encoding)
  }

  layers(): Layer[] {
    if (!this.hasTable('gpkg_contents'))
      throw new DiscoError('invalid', 'it is an SQLite database but no GeoPackage: it has no table gpkg_contents')
    const tables = this.hasTable('gpkg_geometry_columns')
      ? this.texts(
          [
            'c.table_name',
            'identifier',
            'c.description',
            'column_name',
            'organization',
            'organization_coordsys_id',
            'definition'
          ],
          `gpkg_contents c JOIN gpkg_geometry_columns g ON lower(g.table_name) = lower(c.table_name)
          LEFT JOIN gpkg_spatial_ref_sys s ON s.srs_id = g.srs_id ORDER BY 1`
        )
      : []
    if (tables.length === 0) throw new DiscoError('invalid', 'the GeoPackage has no layer of features')
    return tables.map(([name, title, description, geometryName, organization, code, definition]) => {
      const { key, columns } = this.columnsOf(name, geometryName)
      // The standard's two undefined systems have the codes 0 and -1, and GDAL adds one that is local.
      const crs = organization.toUpperCase() === 'EPSG' && Number(code) > 0 ? `EPSG:${code}` : undefined
      const wkt = /^(undefined|LOCAL_CS|GEOGCS\["Undefined|$)/i.test(definition) ? undefined : definition
      return {
        name,
        title: title || undefined,
        description: description || undefined,
        geometryName,
        columns: Object.fromEntries(columns.map(column => [column.name, column.kind === 'any' ? null : column.kind])),
        read: sink =>
          this.read(name, geometryName, key, columns, [crs, wkt], sink).catch((error: unknown) => {
            throw explained(error)
          })
      }
    })
  }

  /** The primary key is served only as the id, and not as a property, unless the settings need it as one. */
  private columnsOf(table: string, geometryName: string): { key: string | undefined; columns: Column[] } {
    const all = this.texts(['name', 'upper(type)', 'pk'], 'pragma_table_xinfo(?)', [table])
    const keys = all.filter(([, , place]) => place !== '0')
    const key = keys.length === 1 ? keys[0][0] : undefined
    const { id, type, hidden = [] } = this.options.settingsOf(table)
    const keepsKey = id !== undefined || [type, ...hidden].includes(key)
    const jsonColumns = this.hasTable('gpkg_data_columns')
      ? this.texts(['column_name'], 'gpkg_data_columns WHERE table_name = ? AND mime_type = ?', [
          table,
          'application/json'
        ]).flat()
      : []
    const columns = all
      .filter(([name]) => name.toLowerCase() !== geometryName.toLowerCase() && (name !== key || keepsKey))
      .map(([name, declaredType]): Column => ({
        name,
        declaredType,
        kind: jsonColumns.includes(name) ? 'any' : (KINDS.find(([pattern]) => pattern.test(declaredType))?.[1] ?? null)
      }))
    return { key, columns }
  }

  private async read(
    table: string,
    geometryName: string,
    key: string | undefined,
    columns: Column[],
    [crs, wkt]: Array<string | undefined>,
    sink: FeatureSink
  ): Promise<void> {
    const project = new Projections(this.options).from(crs, wkt)
    const total = Number(this.sqlite.value(`SELECT count(*) FROM ${quoted(table)}`))
    const selected = [
      `CAST(t.${quoted(geometryName)} AS BLOB)`,
      key === undefined ? 'NULL' : safeValue(key),
      ...columns.map(({ name }) => safeValue(name))
    ]
    const job = new Job(systemClock)
    let count = 0
    for (const row of this.sqlite.rows(`SELECT ${selected.join()} FROM ${quoted(table)} t`)) {
      const [blob, id] = row
      sink.add(
        `layer ${JSON.stringify(table)}, row ${++count}${typeof id === 'bigint' ? ` (${key} ${id})` : ''}`,
        () => {
          const properties: Properties = {}
          columns.forEach((column, i) => setProperty(properties, column.name, this.valueOf(row[i + 2], column)))
          return {
            id: this.valueOf(id, { name: key ?? '', declaredType: '', kind: null }),
            geometry: blob instanceof Buffer && blob.length > 0 ? project(geometryOf(blob)) : null,
            properties
          }
        }
      )
      if (!job.isDue) continue
      sink.progress(count / total)
      await job.pause()
    }
  }

  private valueOf(value: SqlValue, { name, declaredType, kind }: Column): Json {
    if (value === null) return null
    if (typeof value === 'bigint') return kind === 'boolean' ? value !== 0n : exactInteger(value)
    if (typeof value === 'number') return declaredType === 'FLOAT' ? shortFloat(value) : finiteOrNull(value)
    if (typeof value === 'string') return Buffer.from(value, 'hex').toString('base64')
    return textValue(this.decode(value, name), kind)
  }

  private hasTable(name: string): boolean {
    return this.sqlite.value('SELECT 1 FROM sqlite_master WHERE name = ?', [name]) !== null
  }

  /** Rows of metadata, each value as text. */
  private texts(columns: string[], from: string, values: SqlValue[] = []): string[][] {
    const sql = `SELECT ${columns.map(column => `CAST(${column} AS BLOB)`).join()} FROM ${from}`
    return [...this.sqlite.rows<Array<Buffer | null>>(sql, values)].map(row =>
      row.map((bytes, i) => (bytes === null ? '' : this.decode(bytes, columns[i])))
    )
  }
}

/**
 * The driver cuts text at a NUL and aborts the process on invalid UTF-8. So text is selected as bytes, and blobs as
 * hexadecimal text to tell the two apart.
 */
function safeValue(name: string): string {
  const column = `t.${quoted(name)}`
  return (
    `CASE typeof(${column}) WHEN 'text' THEN CAST(${column} AS BLOB) WHEN 'blob' THEN hex(${column}) ` +
    `ELSE ${column} END`
  )
}

function quoted(name: string): string {
  return `"${name.replaceAll('"', '""')}"`
}

function geometryOf(blob: Buffer): Geometry {
  const envelopeBytes = ENVELOPE_BYTES.at((blob[3] >> 1) & 7)
  if (blob.toString('latin1', 0, 2) !== 'GP' || envelopeBytes === undefined) {
    throw new DiscoError('invalid', 'the geometry is not in the binary form of GeoPackage')
  }
  return readWkb(blob.subarray(8 + envelopeBytes))
}
