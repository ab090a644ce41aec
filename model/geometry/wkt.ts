import type { Position } from 'geojson'
import { messageOf } from '../../runtime/errors.js'
import { Scanner } from '../../runtime/scanner.js'
import type { Geometry } from '../feature/feature.js'
import { MAX_COLLECTION_DEPTH, checkGeometry } from './check.js'

const TYPES = [
  'Point',
  'LineString',
  'Polygon',
  'MultiPoint',
  'MultiLineString',
  'MultiPolygon',
  'GeometryCollection'
] as const
const SUFFIXES = ['', 'Z', 'M', 'ZM']
const TAGS = new Map(TYPES.flatMap(type => SUFFIXES.map(suffix => [type.toUpperCase() + suffix, { type, suffix }])))

/**
 * Parses well-known text, in any case, with `Z`, `M`, `EMPTY` and an optional `SRID=4326;`. It keeps heights and drops
 * measures.
 */
export function parseWkt(text: string): Geometry {
  const scanner = new Scanner(text, 'WKT')
  if (scanner.acceptWord('SRID')) {
    scanner.expect('=')
    const srid = scanner.number()
    if (srid !== 4326)
      throw scanner.error(`SRID ${srid} is not longitude and latitude; convert the geometry to SRID 4326`, 0)
    scanner.expect(';')
  }
  const geometry = readWkt(scanner)
  if (!scanner.isDone) throw scanner.unexpected('the end')
  return geometry
}

export function isWktTag(word: string): boolean {
  return TAGS.has(word.toUpperCase())
}

/** Takes one geometry from the scanner. */
export function readWkt(scanner: Scanner): Geometry {
  const { at } = scanner
  const unchecked = readTagged(scanner, 0)
  try {
    return checkGeometry(unchecked)
  } catch (error) {
    throw scanner.error(messageOf(error), at)
  }
}

function readTagged(scanner: Scanner, depth: number): Geometry {
  const word = scanner.peekWord() ?? ''
  const tag = TAGS.get(word.toUpperCase())
  if (tag === undefined) throw scanner.unexpected(`a geometry (${TYPES.join(', ').toUpperCase()})`)
  scanner.advance(word.length)
  const suffix = tag.suffix !== '' || scanner.sees('(') ? tag.suffix : SUFFIXES.find(known => scanner.acceptWord(known))

  const isEmpty = (): boolean => !scanner.sees('(') && scanner.acceptWord('EMPTY')
  const listOf =
    <Item>(item: () => Item) =>
    (): Item[] =>
      isEmpty() ? [] : scanner.list(item)
  const position = (): Position => {
    const x = scanner.number()
    const y = scanner.number()
    const third = scanner.acceptNumber()
    if (third === undefined) return [x, y]
    if (suffix === 'M') return [x, y]
    scanner.acceptNumber()
    return [x, y, Number(third)]
  }
  const point = (): Position => {
    if (isEmpty()) return []
    scanner.expect('(')
    const coordinates = position()
    scanner.expect(')')
    return coordinates
  }
  const line = listOf(position)
  const polygon = listOf(line)

  const { type } = tag
  switch (type) {
    case 'Point':
      return { type, coordinates: point() }
    case 'LineString':
      return { type, coordinates: line() }
    case 'Polygon':
    case 'MultiLineString':
      return { type, coordinates: polygon() }
    case 'MultiPolygon':
      return { type, coordinates: listOf(polygon)() }
    case 'MultiPoint': {
      const members = listOf(() => (scanner.sees('(') || scanner.peekWord() !== undefined ? point() : position()))()
      return { type, coordinates: members.filter(member => member.length > 0) }
    }
    case 'GeometryCollection':
      if (depth >= MAX_COLLECTION_DEPTH)
        throw scanner.error(`collections are nested more than ${MAX_COLLECTION_DEPTH} deep`)
      return { type, geometries: listOf(() => readTagged(scanner, depth + 1))() }
  }
}
