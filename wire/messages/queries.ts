import { decodeId, encodeId } from '../../model/feature/feature.js'
import { decodeExpression, encodeExpression } from '../../model/filter/expression-codec.js'
import { isInWorld } from '../../model/geometry/sphere.js'
import type { Description, Layouts } from '../../model/grid/cells.js'
import type { Circle, Query } from '../../model/query/source.js'
import { DiscoError } from '../../runtime/errors.js'
import { malformed } from '../codec/decode.js'
import { withinFromWire, withinToWire } from './freshness.js'
import type * as wire from '../codec/generated/messages.js'

export function queryToWire(
  { collection, filter, limit, after, count, deadlineMs, allowPartial, nearest }: Query,
  sentMs: number
): wire.Query {
  return {
    collection,
    filter: encodeExpression(filter),
    limit: Math.min(limit, 2 ** 32 - 1),
    after: after === undefined ? '' : encodeId(after),
    count: count !== false,
    withinMs: withinToWire(deadlineMs, sentMs),
    allowPartial: allowPartial === true,
    nearest: circleToWire(nearest)
  }
}

export function queryFromWire(
  { collection, filter, limit, after: afterText, count, withinMs, allowPartial, nearest }: wire.Query,
  arrivedMs: number
): Query {
  const after = afterText === '' ? undefined : decodeId(afterText)
  if (after === undefined && afterText !== '') throw malformed('its cursor is not an id')
  return {
    collection,
    filter: decodeExpression(filter),
    limit,
    after,
    count,
    deadlineMs: withinFromWire(withinMs, arrivedMs),
    allowPartial,
    nearest: circleFromWire(nearest)
  }
}

export function circleToWire(circle: Circle | undefined): number[] {
  return circle === undefined ? [] : [...circle.center, circle.radiusMeters]
}

export function circleFromWire(numbers: readonly number[]): Circle | undefined {
  if (numbers.length === 0) return undefined
  const [longitude, latitude, radiusMeters] = numbers
  if (!isInWorld(longitude, latitude) || !(radiusMeters >= 0)) throw malformed('its centre or radius is out of range')
  return { center: [longitude, latitude], radiusMeters }
}

export function descriptionToWire({ collection, groups }: Description, layouts: Layouts): wire.Description {
  return {
    collection,
    gridLevel: layouts.of(collection).grid.level,
    groups: groups.map(({ types, cells }) => ({
      allTypes: types === 'all',
      types: types === 'all' ? [] : types,
      cells
    }))
  }
}

export function descriptionFromWire(
  { collection, gridLevel, groups }: wire.Description,
  layouts: Layouts,
  maxCells: number
): Description {
  const { grid } = layouts.of(collection)
  // Origins that started apart may have chosen different grids. The same key would then mean another cell.
  if (gridLevel !== grid.level)
    throw new DiscoError('refused', `The peers divide ${JSON.stringify(collection)} into different grids.`)
  const cells = groups.flatMap(group => group.cells)
  if (cells.length > maxCells) throw malformed(`it names more than ${maxCells} cells`)
  if (new Set(cells).size < cells.length || !cells.every(cell => grid.has(cell)))
    throw malformed('a cell is repeated or not in the grid')
  return {
    collection,
    groups: groups.map(({ allTypes, types, cells }) => ({ types: allTypes ? 'all' : types, cells: [...cells] }))
  }
}
