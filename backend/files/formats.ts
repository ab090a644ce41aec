import { DiscoError } from '../../runtime/errors.js'
import { csvLayer } from './csv/layer.js'
import { flatgeobufLayer } from './flatgeobuf.js'
import { geojsonLayer } from './geojson.js'
import { geopackageLayers } from './geopackage.js'
import { RECORD_SEPARATOR } from './json-pieces.js'
import type { Layer, ReadOptions } from './layer.js'
import { osmLayer } from './osm/layer.js'
import { headText } from './text.js'

const FORMATS =
  'DiSCO reads GeoJSON, line-delimited GeoJSON, CSV, GeoPackage, FlatGeobuf and OpenStreetMap PBF, and gzip of these'

/** Other formats by their first bytes, in hexadecimal. */
const OTHER_FORMATS: Array<[start: string, advice: string]> = [
  ['504b0304', 'it is a ZIP archive or a spreadsheet: unpack it, or save the sheet as CSV'],
  ['d0cf11e0', 'it is a spreadsheet: save the sheet as CSV'],
  ['0000270a', 'it is a Shapefile: convert it with ogr2ogr out.gpkg in.shp'],
  ['50415231', 'it is a Parquet file: convert it to GeoPackage with ogr2ogr'],
  ['425a6839', 'it is compressed with bzip2: unpack it first'],
  ['fd377a58', 'it is compressed with xz: unpack it first'],
  ['28b52ffd', 'it is compressed with Zstandard: unpack it first'],
  ['1f8b', 'it is compressed with gzip twice: unpack it once']
]

const BINARY_EXTENSIONS = new Map([
  ['pbf', 'an OpenStreetMap PBF'],
  ['gpkg', 'a GeoPackage'],
  ['fgb', 'a FlatGeobuf']
])

/**
 * Detects the file's format from its content, and returns its layers. The file's name is used only to word an error.
 */
export async function layersOf(options: ReadOptions): Promise<Layer[]> {
  const { head, path } = options.input
  const start = head.toString('latin1', 0, 16)
  if (start === 'SQLite format 3\0') return geopackageLayers(options)
  if (/^fgb.fgb/s.test(start)) return [await flatgeobufLayer(options)]
  if (start.startsWith('\0\0') && head.subarray(0, 64).includes('OSMHeader')) return [osmLayer(options)]
  const other = OTHER_FORMATS.find(([hex]) => head.toString('hex', 0, 4).startsWith(hex))
  if (other !== undefined) throw refusal(other[1])

  const text = headText(options)
  const first = text.trimStart().slice(0, 256)
  if (first === '' && head.length < 1024) throw refusal('the file is empty')
  if (/^(\{|\[\s*[{[\]]|$)/.test(first) || first.startsWith(RECORD_SEPARATOR)) return [geojsonLayer(options, text)]
  if (first.startsWith('version https://git-lfs'))
    throw refusal('it is a Git LFS pointer: fetch the file itself with git lfs pull')
  if (/^<(!doctype html|html)/i.test(first)) throw refusal('it is a web page, perhaps from a download that failed')
  if (first.startsWith('<'))
    throw refusal(`it is XML: convert it with ogr2ogr, or with osmium cat if it is from OpenStreetMap. ${FORMATS}`)
  const extension = /\.(\w+)(\.gz)?$/.exec(path.toLowerCase())?.[1] ?? ''
  const named = BINARY_EXTENSIONS.get(extension)
  if (named !== undefined)
    throw refusal(`it does not start as ${named} file does: it is truncated, or in another format`)
  if (first.includes('\0') && !['csv', 'tsv'].includes(extension)) throw refusal(`its format is unknown. ${FORMATS}`)
  if (extension.includes('json'))
    throw refusal(`it is not GeoJSON, which starts with "{": it starts with ${JSON.stringify(first.slice(0, 30))}`)
  return [csvLayer(options, text)]
}

function refusal(reason: string): DiscoError {
  return new DiscoError('invalid', reason)
}
