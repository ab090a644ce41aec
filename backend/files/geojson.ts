import type { Properties } from '../../model/feature/feature.js'
import { type Json, isObject, parseJson, stringifyJson } from '../../model/feature/json.js'
import { checkGeometry } from '../../model/geometry/check.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { previewOf } from '../error-text.js'
import { Projections } from './crs.js'
import { DocumentSplitter, type JsonPiece, type JsonSplitter, LineSplitter, RECORD_SEPARATOR } from './json-pieces.js'
import type { FeatureSink, FileFeature, Layer, ReadOptions } from './layer.js'
import { countLineBreaks, textChunks } from './text.js'

type JsonObject = Record<string, Json | undefined>

/** The share of the work that goes into the first pass, which looks for a `crs` that may follow the features. */
const FIRST_PASS_SHARE = 0.1
/**
 * Python and GDAL write these words for numbers that JSON lacks. Strings are matched too, so that they can be skipped.
 */
const STRING_OR_NOT_FINITE = /("[^"\\]*(?:\\.[^"\\]*)*")|\bNaN\b|-?\bInfinity\b/g

/** GeoJSON documents of any size, or one on each line, or one after each record separator. */
export function geojsonLayer(options: ReadOptions, head: string): Layer {
  return { name: options.input.name, read: sink => new GeojsonReader(options, sink).read(separatorOf(head)) }
}

function separatorOf(head: string): string | undefined {
  if (head.trimStart().startsWith(RECORD_SEPARATOR)) return RECORD_SEPARATOR
  return /^\s*\{[^\r\n]*\}[ \t]*(\r?\n|\r)\s*\{/.exec(head)?.[1].at(-1)
}

class GeojsonReader {
  private readonly projections: Projections
  private count = 0

  constructor(
    private readonly options: ReadOptions,
    private readonly sink: FeatureSink
  ) {
    this.projections = new Projections(options)
  }

  async read(separator: string | undefined): Promise<void> {
    if (separator !== undefined) {
      await this.eachPiece(new LineSplitter(separator), 0, 1, piece => this.addLine(piece))
      return
    }
    /** The `crs` of each collection that has one, by its number among the documents. */
    const declared = new Map<number, Json>()
    let documents = 0
    await this.eachPiece(new DocumentSplitter(), 0, FIRST_PASS_SHARE, piece => {
      if (piece.role === 'item') return
      const document = this.parse(piece, false)
      if (isCollection(document) && document.crs !== undefined) {
        this.projections.from(crsNameOf(document.crs))
        declared.set(documents, document.crs)
      }
      documents++
    })
    documents = 0
    await this.eachPiece(new DocumentSplitter(), FIRST_PASS_SHARE, 1, piece => {
      if (piece.role === 'document') {
        documents++
        const document = this.parse(piece, false)
        if (Array.isArray(document) || isCollection(document)) return
      }
      this.sink.add(`feature ${++this.count} (line ${piece.line})`, () =>
        this.featureOf(this.parse(piece, true), declared.get(documents))
      )
    })
  }

  private async eachPiece(
    splitter: JsonSplitter,
    start: number,
    end: number,
    take: (piece: JsonPiece) => void
  ): Promise<void> {
    for await (const text of textChunks(this.options, fraction =>
      this.sink.progress(start + fraction * (end - start))
    )) {
      splitter.push(text).forEach(take)
    }
    splitter.end().forEach(take)
  }

  private addLine(piece: JsonPiece): void {
    this.sink.add(`line ${piece.line}`, () => {
      const value = this.parse(piece, true)
      return isCollection(value)
        ? value.features.map(item => this.featureOf(item, value.crs))
        : this.featureOf(value, undefined)
    })
  }

  /** `isPlaced` says that the caller's error message already names the line on which the piece starts. */
  private parse(piece: JsonPiece, isPlaced: boolean): Json {
    try {
      return parseJson(piece.text)
    } catch (error) {
      const text = piece.text.replace(STRING_OR_NOT_FINITE, (_match, string: string | undefined) => string ?? 'null')
      if (text === piece.text) throw syntaxFault(error, piece, isPlaced)
      this.options.warn('NaN and Infinity are not JSON, and are served as null')
      return this.parse({ ...piece, text }, isPlaced)
    }
  }

  private featureOf(value: Json, collectionCrs: Json | undefined): FileFeature {
    if (!isObject(value)) throw new DiscoError('invalid', `a feature must be an object, not ${excerptOf(value)}`)
    const isBareGeometry =
      value.type !== 'Feature' && !('geometry' in value) && ('coordinates' in value || 'geometries' in value)
    if (!isBareGeometry && value.type !== 'Feature') {
      if (/^(Multi)?(Point|LineString|Polygon)$|^GeometryCollection$/.test(excerptOf(value.type).slice(1, -1)))
        checkGeometry(value)
      throw new DiscoError(
        'invalid',
        `this is not a GeoJSON feature: its "type" is ${excerptOf(value.type)}, not "Feature"`
      )
    }
    const { id, geometry, properties = null }: JsonObject = isBareGeometry ? { geometry: value } : value
    if (geometry === undefined)
      throw new DiscoError('invalid', 'it has no "geometry" member; write "geometry": null if it has no place')
    // PHP writes an empty object as [].
    const hasNoProperties = properties === null || (Array.isArray(properties) && properties.length === 0)
    if (!hasNoProperties && !isObject(properties)) {
      throw new DiscoError('invalid', `"properties" must be an object or null, not ${excerptOf(properties)}`)
    }
    const crs = (isObject(geometry) ? geometry.crs : undefined) ?? value.crs ?? collectionCrs
    return {
      id,
      geometry: geometry === null ? null : this.projections.from(crsNameOf(crs))(geometry),
      properties: hasNoProperties ? {} : (properties as Properties)
    }
  }
}

function syntaxFault(error: unknown, { text, line }: JsonPiece, isPlaced: boolean): DiscoError {
  const [, fault = messageOf(error), position] = /^(.*?)(?: in JSON)? at position (\d+)/s.exec(messageOf(error)) ?? []
  const isExact = position !== undefined && !/"features"\s*:\s*\[\]/.test(text.slice(0, Number(position)))
  const faultLine = isExact ? line + countLineBreaks(text, Number(position)) : line
  const place = isPlaced && faultLine === line ? 'it' : isExact ? `line ${faultLine}` : `what starts on line ${line}`
  return new DiscoError(
    'invalid',
    `${place} is not valid JSON: ${fault.replace(/ is not valid JSON$/, '').replace(/\s+/g, ' ')}`
  )
}

/** Throws for something that is meant as a collection but is not one. */
function isCollection(value: Json): value is { features: Json[]; crs?: Json } & Record<string, Json> {
  if (!isObject(value)) return false
  const { type, features } = value
  if (type === 'Topology')
    throw new DiscoError('invalid', 'this is TopoJSON: convert it to GeoJSON first, for instance with ogr2ogr')
  if (type === 'FeatureCollection') {
    if (Array.isArray(features)) return true
    throw new DiscoError(
      'invalid',
      `the "features" of a FeatureCollection must be an array, but that member is ${excerptOf(features)}`
    )
  }
  if (!Array.isArray(features)) return false
  if ('geometryType' in value)
    throw new DiscoError('invalid', 'this is Esri JSON: ask the service for f=geojson, or convert it with ogr2ogr')
  throw new DiscoError(
    'invalid',
    `an object with "features" must have the "type" "FeatureCollection", but its type is ${excerptOf(type)}`
  )
}

/** The `crs` member of GeoJSON before RFC 7946. */
function crsNameOf(crs: Json | undefined): string | undefined {
  if (crs === undefined || crs === null || typeof crs === 'string') return crs ?? undefined
  const { name, code, urn, href }: JsonObject = isObject(crs) && isObject(crs.properties) ? crs.properties : {}
  const text = name ?? urn ?? href ?? code
  return typeof text === 'string' ? text : typeof text === 'number' ? `EPSG:${text}` : stringifyJson(crs)
}

function excerptOf(value: Json | undefined): string {
  return value === undefined ? 'missing' : previewOf(value)
}
