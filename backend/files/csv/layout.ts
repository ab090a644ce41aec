import { type Options, parse } from 'csv-parse/sync'
import { DiscoError } from '../../../runtime/errors.js'
import { listNames } from '../../error-text.js'
import { columnCalled } from '../layer.js'

/** Where a table starts and how it is written. */
export interface Layout {
  delimiter: string
  /** The header's line, from 1. Lines above it are titles. */
  headerLine: number
  /** Distinct, and `''` where the header is blank. */
  names: string[]
  /** The indexes of the geometry column, or of longitude and latitude. */
  geometry: [number] | [number, number]
}

const DELIMITERS = [',', ';', '\t', '|']
const MAX_TITLE_LINES = 50
const SAMPLE_ROWS = 10

/**
 * Patterns for longitude and latitude, the most specific first. They are matched against the words of a column's name.
 */
const COORDINATE_WORDS: Array<[RegExp, RegExp]> = [
  [
    /^(longitude|longitud|longitudine|lon|long|lng|längengrad|laengengrad)$/,
    /^(latitude|latitud|latitudine|lat|breitengrad)$/
  ],
  [/^(x|xcoord|easting|rechtswert|ostwert)$/, /^(y|ycoord|northing|hochwert|nordwert)$/]
]
const GEOMETRY_NAME = /^(wkt|ewkt|(the_?|wkt_?|wkb_?)?geom(etry|etrie)?(_?wkt)?)$/i
const GEOMETRY_TEXT =
  /^(SRID=\d+;)?\s*((MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)\s*Z?M?\s*(\(|EMPTY)|^\{.*"coordinates"/is
export const HEX_WKB = /^(\\x)?(01[\da-f]{4}00|00[\da-f]{2}00[\da-f]{2})[\da-f]{10}[\da-f]*$/i

export function parserOptions(delimiter: string): Options {
  return { delimiter, record_delimiter: '\n', relax_column_count: true, relax_quotes: true, trim: true }
}

/** The header is the first line that, split at some delimiter, shows where the geometry is. */
export function layoutOf(head: string, geometryName: string | undefined): Layout {
  const lines = head.split(/\r\n?|\n/, MAX_TITLE_LINES + SAMPLE_ROWS)
  let widest: string[] = []
  for (let at = 0; at < Math.min(lines.length, MAX_TITLE_LINES); at++) {
    const tables = DELIMITERS.map(delimiter => ({ delimiter, rows: firstRows(lines.slice(at).join('\n'), delimiter) }))
    for (const {
      delimiter,
      rows: [header, ...rows]
    } of tables.sort((a, b) => b.rows[0].length - a.rows[0].length)) {
      const names = distinct(header.map(name => name.trim()))
      const geometry = geometryColumnsOf(names, rows, geometryName)
      // A title line may mention latitude and longitude too, but has fewer fields than the rows below it.
      const isAsWide = rows.length === 0 || rows.some(row => row.findLastIndex(cell => cell !== '') < names.length)
      if (geometry !== undefined && isAsWide) return { delimiter, headerLine: at + 1, names, geometry }
      if (
        geometry !== undefined &&
        at === 0 &&
        names.length > 1 &&
        geometryColumnsOf(rows[0], rows.slice(1), geometryName) === undefined
      ) {
        return { delimiter, headerLine: 1, names, geometry }
      }
      if (names.length > widest.length) widest = names
    }
  }
  const wanted =
    geometryName === undefined
      ? 'no columns for longitude and latitude (such as lon and lat, or x and y) and none of WKT'
      : `no column ${JSON.stringify(geometryName)}, which the settings name as the geometry`
  throw new DiscoError('invalid', `read as CSV, it has ${wanted}; its header seems to be: ${listNames(widest)}`)
}

/** The first row, and some later ones that are not blank. */
function firstRows(text: string, delimiter: string): string[][] {
  const rows: string[][] = []
  try {
    parse(text, {
      ...parserOptions(delimiter),
      to: SAMPLE_ROWS,
      on_record: (row: string[]) => {
        rows.push(row)
        return row
      }
    })
  } catch {
    // The text may end inside a quoted field, and the delimiter may be the wrong one. The rows so far are enough.
  }
  return [rows[0] ?? [], ...rows.slice(1).filter(row => row.some(cell => cell !== ''))]
}

function distinct(names: string[]): string[] {
  const taken = new Set(names)
  const seen = new Set<string>()
  return names.map(name => {
    let free = name
    if (name !== '' && seen.has(name)) for (let number = 2; taken.has(free); number++) free = `${name}_${number}`
    seen.add(name)
    taken.add(free)
    return free
  })
}

function geometryColumnsOf(
  names: string[],
  rows: string[][],
  geometryName: string | undefined
): Layout['geometry'] | undefined {
  if (geometryName !== undefined) {
    const name = columnCalled(geometryName, names)
    return name === undefined ? undefined : [names.indexOf(name)]
  }
  const holdsGeometry = (index: number): boolean => {
    const first = rows.find(row => (row[index] ?? '') !== '')?.[index]
    return first !== undefined && names[index] !== '' && !isGeometryText(names[index]) && isGeometryText(first)
  }
  const named = names.findIndex(name => GEOMETRY_NAME.test(name))
  if (named >= 0 && holdsGeometry(named)) return [named]
  const pair = coordinateColumnsOf(names)
  if (pair !== undefined) return pair
  const found = names.findIndex((_name, index) => holdsGeometry(index))
  return found >= 0 ? [found] : named >= 0 ? [named] : undefined
}

function isGeometryText(text: string): boolean {
  return GEOMETRY_TEXT.test(text) || HEX_WKB.test(text)
}

/**
 * Two names that differ only in the word for the coordinate, as `stop_lon` and `stop_lat` do. Bare words come first.
 */
function coordinateColumnsOf(names: string[]): [number, number] | undefined {
  const words = names.map(
    name =>
      name
        .replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2')
        .toLowerCase()
        .match(/\p{L}+|\d+/gu) ?? []
  )
  for (const patterns of COORDINATE_WORDS) {
    const [lons, lats] = patterns.map(pattern =>
      words.map(parts =>
        parts.some(word => pattern.test(word)) ? parts.filter(word => !pattern.test(word)).join(' ') : undefined
      )
    )
    const shared = lons.filter(
      rest => rest !== undefined && lats.includes(rest) && lons.indexOf(rest) !== lats.indexOf(rest)
    )
    const rest = shared.includes('') ? '' : shared[0]
    if (rest !== undefined) return [lons.indexOf(rest), lats.indexOf(rest)]
  }
  return undefined
}
