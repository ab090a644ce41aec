import { createRequire } from 'node:module'
import type { Position } from 'geojson'
import proj4 from 'proj4'
import { DiscoError } from '../../model/errors.js'
import type { Geometry } from '../../model/feature.js'
import { checkGeometry } from '../../model/geometry/check.js'
import type { FileSettings } from '../options.js'

/** Checks a geometry and gives it in longitude and latitude. */
export type Projection = (geometry: unknown) => Geometry

const LONGITUDE_LATITUDE = /^EPSG:(4326|4979)$|CRS:?84h?$|^WGS ?84$/i
const EPSG_NAME = /^(?:EPSG:+|urn:(?:x-)?ogc:def:crs:EPSG:(?:[\d.]*:)?|https?:\/\/\S*\/epsg(?:\/[\d.]+)?\/)?(\d{3,6})(?:\/\w*\/?)?$/i
const WEB_MERCATOR_ALIASES = /^(EPSG:900913|(EPSG|ESRI):102100)$/i
/** Data of the whole world often passes ±180 by a rounding error. */
const OVERSHOOT_DEGREES = 1e-6
const MAX_REMEMBERED = 64

/** The projections that one file needs. The user's `crs` setting wins over what the file declares. */
export class Projections {
  private readonly known = new Map<string | undefined, Projection>()

  constructor (private readonly file: FileSettings) {}

  /** `declared` is a name such as `EPSG:25832`, or a definition; `wkt` stands in where that name is unknown. */
  from (declared: string | undefined, wkt?: string): Projection {
    const crs = this.file.crs ?? declared ?? wkt
    let projection = this.known.get(crs)
    if (projection === undefined) {
      if (this.known.size >= MAX_REMEMBERED) this.known.clear()
      projection = projectionOf(crs, this.file.crs === undefined ? wkt : undefined)
      this.known.set(crs, projection)
    }
    return projection
  }
}

function projectionOf (crs: string | undefined, wkt: string | undefined): Projection {
  const code = crs === undefined ? undefined : WEB_MERCATOR_ALIASES.test(crs) ? '3857' : EPSG_NAME.exec(crs.trim())?.[1]
  const name = code === undefined ? crs?.trim() : `EPSG:${code}`
  if (name === undefined || LONGITUDE_LATITUDE.test(name)) return geometry => mapPositions(checkGeometry(geometry), checkDegrees)

  const shownName = name.length > 80 ? `${name.slice(0, 80)}…` : name
  const convert = converterOf(code === undefined ? name : epsgDefinitionOf(code)) ?? converterOf(wkt)
  if (convert === undefined) {
    throw new DiscoError('invalid', `the reference system ${JSON.stringify(shownName)} is unknown or not supported: ` +
      'give an EPSG code, or a PROJ or WKT definition, with --crs, or convert the file with ogr2ogr -t_srs EPSG:4326')
  }
  return geometry => mapPositions(checkGeometry(geometry), ([x, y, ...rest]) => {
    const [lon, lat] = convert(x, y)
    if (!isOnGlobe(lon, lat)) throw new DiscoError('invalid', `the position ${x}, ${y} lies outside ${shownName}`)
    // A nanodegree is a tenth of a millimetre; further digits are noise.
    return [Math.round(lon * 1e9) / 1e9, Math.round(lat * 1e9) / 1e9, ...rest.slice(0, 1)]
  })
}

function epsgDefinitionOf (code: string): string | undefined {
  try {
    return (createRequire(import.meta.url)(`epsg-index/s/${code}.json`) as { proj4: string | null }).proj4 ?? undefined
  } catch {
    return undefined
  }
}

function converterOf (definition: string | undefined): ((x: number, y: number) => number[]) | undefined {
  // Grid files are not shipped, and without its grid a datum would be off by up to hundreds of metres.
  if (definition === undefined || /\+nadgrids=(?!@)/.test(definition)) return undefined
  // Files put east before north whatever the system's own axis order; but a PROJ string may have them grow westwards.
  const hasOwnAxes = /\+axis=[ew]/.test(definition)
  try {
    const converter = proj4(definition, 'WGS84')
    return (x, y) => {
      try {
        return converter.forward([x, y], hasOwnAxes)
      } catch {
        return [NaN, NaN]
      }
    }
  } catch {
    return undefined
  }
}

function isOnGlobe (lon: number, lat: number): boolean {
  return Math.abs(lon) <= 180 + OVERSHOOT_DEGREES && Math.abs(lat) <= 90 + OVERSHOOT_DEGREES
}

function checkDegrees (position: Position): Position {
  const [x, y] = position
  if (isOnGlobe(x, y)) return position
  let advice = 'if the coordinates are projected, name their reference system, as in --crs EPSG:25832'
  if (isOnGlobe(y, x)) advice = 'longitude comes first, so the two may be swapped'
  else if (isOnGlobe(x / 2, y)) advice = 'longitudes run from -180 to 180, and ogr2ogr -wrapdateline brings them there'
  throw new DiscoError('invalid', `the position ${x}, ${y} is not a longitude and latitude: ${advice}`)
}

function mapPositions (geometry: Geometry, convert: (position: Position) => Position): Geometry {
  if (geometry.type === 'GeometryCollection') {
    return { type: geometry.type, geometries: geometry.geometries.map(member => mapPositions(member, convert)) }
  }
  const map = (nested: unknown[]): unknown[] =>
    typeof nested[0] === 'number' ? convert(nested as Position) : nested.map(inner => map(inner as unknown[]))
  return { type: geometry.type, coordinates: map(geometry.coordinates) } as Geometry
}
