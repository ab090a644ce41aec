import type { Geometry, Properties } from '../../../model/feature/feature.js'
import { parseWkt } from '../../../model/geometry/wkt.js'
import { DiscoError, messageOf } from '../../../runtime/errors.js'
import { readWkb, sridOfWkb } from '../../wkb.js'
import { previewOf } from '../../error-text.js'
import { Projections } from '../crs.js'
import {
  type FeatureSink,
  type FileFeature,
  type Layer,
  type ReadOptions,
  columnCalled,
  setProperty
} from '../layer.js'
import { CsvColumn, isNoValue, plainNumeral } from './column.js'
import { HEX_WKB, type Layout, layoutOf } from './layout.js'
import { eachRow } from './rows.js'

/** The share of the work that goes into the first pass, which finds the kind of each column. */
const FIRST_PASS_SHARE = 0.25
const COORDINATE = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i

export function csvLayer(options: ReadOptions, head: string): Layer {
  const { name } = options.input
  const layout = layoutOf(head, options.settingsOf(name).geometry)
  const reader = new CsvReader(options, layout)
  return {
    name,
    geometryName:
      options.settingsOf(name).geometry ??
      (layout.geometry.length === 1 ? layout.names[layout.geometry[0]] : undefined),
    get columns() {
      return Object.fromEntries(reader.fields.map(({ name, column }) => [name, column.kind]))
    },
    read: sink => reader.read(sink)
  }
}

interface Field {
  name: string
  index: number
  column: CsvColumn
}

class CsvReader {
  /** The columns that become properties. */
  fields: Field[]
  private readonly projections: Projections
  private readonly idName: string | undefined
  /** How many fields a row needs: blank ones at the end of the header do not count. */
  private readonly width: number

  constructor(
    private readonly options: ReadOptions,
    private readonly layout: Layout
  ) {
    const { names, geometry } = layout
    this.fields = names
      .map((name, index) => ({ name: name || freeName(`column_${index + 1}`, names), index, column: new CsvColumn() }))
      .filter(({ index }) => geometry.length === 2 || index !== geometry[0])
    this.projections = new Projections(options)
    this.projections.from(undefined)
    this.idName = columnCalled('id', names)
    this.width = names.findLastIndex(name => name !== '') + 1
  }

  async read(sink: FeatureSink): Promise<void> {
    const { options, layout } = this
    let rowsWithoutGeometry = 0
    let firstLineWithoutGeometry = 0
    await eachRow(
      options,
      layout,
      fraction => sink.progress(fraction * FIRST_PASS_SHARE),
      (row, line) => {
        if (this.isRepeatedHeader(row) || !this.fits(row)) return
        if (this.lacksGeometry(row) && ++rowsWithoutGeometry === 1) firstLineWithoutGeometry = line
        for (const { index, column } of this.fields) column.see(row[index] ?? '', line)
      }
    )
    // Warn, since such a row may hold units or totals and not be a feature at all.
    if (rowsWithoutGeometry > 0)
      options.warn(
        `rows served with no geometry: ${rowsWithoutGeometry}, the first on line ${firstLineWithoutGeometry}`
      )
    this.settleColumns()
    await eachRow(
      options,
      layout,
      fraction => sink.progress(FIRST_PASS_SHARE + fraction * (1 - FIRST_PASS_SHARE)),
      (row, line) => {
        if (!this.isRepeatedHeader(row)) sink.add(`line ${line}`, () => this.featureOf(row))
      }
    )
  }

  private settleColumns(): void {
    const { names, geometry, delimiter } = this.layout
    const coordinates = this.fields.filter(({ index }) => geometry.includes(index))
    const fileMark =
      coordinates.find(({ column }) => column.decimalMark)?.column.decimalMark ?? (delimiter === ';' ? undefined : '.')
    for (const { name, column } of this.fields) {
      const doubt = column.settle(fileMark)
      const subject = `the column ${JSON.stringify(name)}`
      if (doubt !== undefined) this.options.warn(`${subject} is served as text, since ${doubt}`)
      if (column.kind === 'timestamp' && column.lacksZone)
        this.options.warn(`${subject} has times with no zone, which are read as UTC`)
    }
    this.fields = this.fields.filter(({ index, column }) => names[index] !== '' || column.kind !== null)
  }

  /** The header repeats in files that were concatenated. */
  private isRepeatedHeader(row: string[]): boolean {
    return this.layout.geometry.every(index => row[index] === this.layout.names[index])
  }

  private lacksGeometry(row: string[]): boolean {
    return this.layout.geometry.every(index => isNoValue(row[index].trim()))
  }

  private fits(row: string[]): boolean {
    return row.length >= this.width && row.findLastIndex(cell => cell !== '') < this.layout.names.length
  }

  private featureOf(row: string[]): FileFeature {
    if (!this.fits(row)) {
      const advice =
        row.length > this.width
          ? `quote a field that holds ${JSON.stringify(this.layout.delimiter)}`
          : 'the row is cut short'
      throw new DiscoError(
        'invalid',
        `it has ${row.length} ${row.length === 1 ? 'field' : 'fields'} and the header has ${this.width}: ${advice}`
      )
    }
    const properties: Properties = {}
    for (const { name, index, column } of this.fields) setProperty(properties, name, column.valueOf(row[index] ?? ''))
    const id = this.idName === undefined ? undefined : properties[this.idName]
    if (this.lacksGeometry(row)) return { id, geometry: null, properties }
    const cells = this.layout.geometry.map(index => row[index].trim())
    return { id, geometry: cells.length === 1 ? this.shapeOf(cells[0]) : this.pointOf(cells), properties }
  }

  private pointOf(cells: string[]): Geometry {
    const coordinates = cells.map((cell, i) => {
      const numeral = plainNumeral(cell).replace(/\s*°$/, '')
      if (COORDINATE.test(numeral)) return Number(numeral)
      const fault =
        cell === '' ? 'is empty, though the other coordinate is given' : `is ${previewOf(cell)}, not a decimal number`
      throw new DiscoError('invalid', `${JSON.stringify(this.layout.names[this.layout.geometry[i]])} ${fault}`)
    })
    return this.projections.from(undefined)({ type: 'Point', coordinates })
  }

  private shapeOf(text: string): Geometry {
    const [geometry, srid = 0] = parseShape(text)
    return this.projections.from(srid > 0 ? `EPSG:${srid}` : undefined)(geometry)
  }
}

/** WKT, hexadecimal WKB as PostGIS exports it, or GeoJSON. */
function parseShape(text: string): [geometry: unknown, srid?: number] {
  if (HEX_WKB.test(text)) {
    const bytes = Buffer.from(text.replace('\\x', ''), 'hex')
    return [readWkb(bytes), sridOfWkb(bytes)]
  }
  if (!text.startsWith('{')) {
    const [prefix = '', srid = 0] = /^SRID=(\d+);/i.exec(text) ?? []
    return [parseWkt(text.slice(prefix.length)), Number(srid)]
  }
  try {
    return [JSON.parse(text)]
  } catch (error) {
    throw new DiscoError('invalid', `the geometry is not valid JSON: ${messageOf(error)}`)
  }
}

function freeName(name: string, taken: string[]): string {
  return taken.includes(name) ? freeName(`${name}_`, taken) : name
}
