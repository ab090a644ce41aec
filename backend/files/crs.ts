import { createRequire } from 'node:module'
import type { Position } from 'geojson'
import proj4 from 'proj4'
import type { Geometry } from '../../model/feature/feature.js'
import { PADDED_WORLD } from '../../model/geometry/box.js'
import { checkGeometry } from '../../model/geometry/check.js'
import { DiscoError } from '../../runtime/errors.js'
import type { ReadOptions } from './layer.js'

/** Checks a geometry and gives it in longitude and latitude. */
export type Projection = (geometry: unknown) => Geometry

const LONGITUDE_LATITUDE = /^EPSG:(4326|4979)$|CRS:?84h?$|^WGS ?84$/i
const EPSG_NAME =
  /^(?:EPSG:+|urn:(?:x-)?ogc:def:crs:EPSG:(?:[\d.]*:)?|https?:\/\/\S*\/epsg(?:\/[\d.]+)?\/)?(\d{3,6})(?:\/\w*\/?)?$/i
const WEB_MERCATOR_ALIASES = /^(EPSG:900913|(EPSG|ESRI):102100)$/i
const MAX_REMEMBERED = 64
/**
 * proj4-list defines these wrongly: it leaves out that angles are in grads, that axes run south and west, or that
 * lengths are in chains.
 */
const MISDEFINED = /^EPSG:(4807|4810|4811|4816|4821|4901|4902|7400|2065|5513|3167)$/
/** Datum shifts in proj4-list that need a grid file or are far off, each with its replacement. */
const BETTER_SHIFTS = [
  ['+datum=NAD27', '+ellps=clrk66 +towgs84=-8,160,176'],
  ['+datum=nzgd49', '+ellps=intl'],
  ['+nadgrids=nzgd2kgrid0005.gsb', ''],
  ['+towgs84=682,-203,480,0,0,0,0', '+towgs84=577.326,90.129,463.919,5.137,1.474,5.297,2.4232']
]
const WGS84_RADIUS_METERS = 6378137

/** The projections that one file needs. The user's `crs` setting wins over what the file declares. */
export class Projections {
  private readonly known = new Map<string | undefined, Projection>()

  constructor(private readonly options: Pick<ReadOptions, 'file' | 'warn'>) {}

  /** `declared` is a name such as `EPSG:25832`, or a definition. `wkt` is the fallback if that name is unknown. */
  from(declared: string | undefined, wkt?: string): Projection {
    const { file, warn } = this.options
    const crs = file.crs ?? declared ?? wkt
    let projection = this.known.get(crs)
    if (projection === undefined) {
      if (this.known.size >= MAX_REMEMBERED) this.known.clear()
      projection = projectionOf(crs, file.crs === undefined ? wkt : undefined, warn)
      this.known.set(crs, projection)
    }
    return projection
  }
}

function projectionOf(crs: string | undefined, wkt: string | undefined, warn: ReadOptions['warn']): Projection {
  const code = crs === undefined ? undefined : WEB_MERCATOR_ALIASES.test(crs) ? '3857' : EPSG_NAME.exec(crs.trim())?.[1]
  const name = code === undefined ? crs?.trim() : `EPSG:${code}`
  if (name === undefined || LONGITUDE_LATITUDE.test(name))
    return geometry => mapPositions(checkGeometry(geometry), checkDegrees)

  const shownName = name.length > 80 ? `${name.slice(0, 80)}…` : name
  const converter = converterOf(code === undefined ? name : epsgDefinitionOf(name)) ?? converterOf(wkt)
  if (converter === undefined) {
    throw new DiscoError(
      'invalid',
      `the reference system ${JSON.stringify(shownName)} is unknown or not supported: ` +
        'give an EPSG code, or a PROJ or WKT definition, with --crs, or convert the file with ogr2ogr -t_srs EPSG:4326'
    )
  }
  const { convert, datumError } = converter
  if (datumError !== undefined) {
    warn(
      `${shownName} has a local datum, so converted positions may be off by ${datumError}: ` +
        'if that matters, convert the file with ogr2ogr -t_srs EPSG:4326'
    )
  }
  return geometry =>
    mapPositions(checkGeometry(geometry), ([x, y, ...rest]) => {
      const [lon, lat] = convert(x, y)
      if (!isOnGlobe(lon, lat)) throw new DiscoError('invalid', `the position ${x}, ${y} lies outside ${shownName}`)
      // A nanodegree is a tenth of a millimetre; further digits are noise.
      return [Math.round(lon * 1e9) / 1e9, Math.round(lat * 1e9) / 1e9, ...rest.slice(0, 1)]
    })
}

/** proj4-list is large, so it is loaded only for a file that needs it. */
function epsgDefinitionOf(name: string): string | undefined {
  if (MISDEFINED.test(name)) return undefined
  const list = createRequire(import.meta.url)('proj4-list') as Record<
    string,
    [name: string, definition: string] | undefined
  >
  return BETTER_SHIFTS.reduce((definition, [shift, better]) => definition?.replace(shift, better), list[name]?.[1])
}

interface Converter {
  convert: (x: number, y: number) => number[]
  /** How far off positions may be, in words for a warning. Absent for a datum that agrees with WGS 84. */
  datumError?: string
}

function converterOf(definition: string | undefined): Converter | undefined {
  // Grid files are not shipped, and without its grid a datum would be off by up to hundreds of metres.
  if (definition === undefined || /\+nadgrids=(?!@)/.test(definition)) return undefined
  // Files put east before north whatever the system's own axis order; but a PROJ string may have them grow westwards.
  const hasOwnAxes = /\+axis=[ew]/.test(definition)
  try {
    const converter = proj4(definition, 'WGS84')
    const convert = (x: number, y: number): number[] => {
      try {
        return converter.forward([x, y], hasOwnAxes)
      } catch {
        return [NaN, NaN]
      }
    }
    const { a, datum_params: shift = [] } = proj4.Proj(definition).datum as { a: number; datum_params?: number[] }
    if (shift.slice(0, 3).some(meters => Math.abs(meters) > 2))
      return { convert, datumError: 'some metres, in places more' }
    return Math.abs(a - WGS84_RADIUS_METERS) > 2
      ? { convert, datumError: 'hundreds of metres, since its shift is not known' }
      : { convert }
  } catch {
    return undefined
  }
}

function isOnGlobe(lon: number, lat: number): boolean {
  return Math.abs(lon) <= PADDED_WORLD[2] && Math.abs(lat) <= PADDED_WORLD[3]
}

function checkDegrees(position: Position): Position {
  const [x, y] = position
  if (isOnGlobe(x, y)) return position
  let advice = 'if the coordinates are projected, name their reference system, as in --crs EPSG:25832'
  if (isOnGlobe(y, x)) advice = 'longitude comes first, so the two may be swapped'
  else if (isOnGlobe(x / 2, y)) advice = 'longitudes run from -180 to 180, and ogr2ogr -wrapdateline brings them there'
  throw new DiscoError('invalid', `the position ${x}, ${y} is not a longitude and latitude: ${advice}`)
}

function mapPositions(geometry: Geometry, convert: (position: Position) => Position): Geometry {
  if (geometry.type === 'GeometryCollection') {
    return { type: geometry.type, geometries: geometry.geometries.map(member => mapPositions(member, convert)) }
  }
  const map = (nested: unknown[]): unknown[] =>
    typeof nested[0] === 'number' ? convert(nested as Position) : nested.map(inner => map(inner as unknown[]))
  return { type: geometry.type, coordinates: map(geometry.coordinates) } as Geometry
}
