import type { Catalog, Collection } from '../../model/feature/collection.js'
import { hashOf } from '../../model/feature/version.js'
import { MAX_GRID_LEVEL, MIN_GRID_LEVEL } from '../../model/grid/grid.js'
import { malformed } from '../codec/decode.js'

export function catalogToWire({ dataset, collections }: Catalog): string {
  return JSON.stringify({ dataset, collections })
}

export function catalogFromWire(text: string): Catalog {
  try {
    const catalog = JSON.parse(text) as Catalog
    if (typeof catalog.dataset === 'string' && catalog.dataset !== '' && catalog.collections.every(isValid))
      return catalog
  } catch {
    // Not JSON, or not of this shape: reported below.
  }
  throw malformed('its catalog cannot be read')
}

function isValid({
  id,
  geometryName,
  typeProperty,
  gridLevel,
  featureCount,
  sample,
  typeParents,
  properties
}: Collection): boolean {
  const isText = (value: unknown): boolean => typeof value === 'string'
  return (
    [id, geometryName, typeProperty, ...Object.values(properties)].every(isText) &&
    Object.values(typeParents).every(parents => parents.every(isText)) &&
    Number.isInteger(gridLevel) &&
    gridLevel >= MIN_GRID_LEVEL &&
    gridLevel <= MAX_GRID_LEVEL &&
    featureCount >= 0 &&
    sample.every(([x, y]) => Number.isFinite(x + y))
  )
}

/** Changes with a collection's extent and sample, and when its count has moved by about a tenth. */
export function statisticsTag({ collections }: Catalog): string {
  const summary = collections.map(({ extent, featureCount, sample }) => [
    extent,
    Math.round(10 * Math.log1p(featureCount)),
    sample.length,
    sample.slice(0, 4)
  ])
  return hashOf(new TextEncoder().encode(JSON.stringify(summary)))
}
