/** What a user's filter may hold. docs/reference/filters.md states the same figures. */
export const FILTER_LIMITS = {
  /** Characters of CQL2, text or JSON. */
  length: 512 * 1024,
  /** Levels of nesting. */
  depth: 100,
  /** Operators and values together. */
  nodes: 20_000,
  /** Tests and computations, each of which may run on every feature. An IN list of literals is one. */
  operations: 1000,
  /** Positions in all its geometries. */
  vertices: 10_000,
  /** Places where the edges of one geometry cross, in the relations that need a matrix. */
  crossings: 1000,
  /** Characters of one LIKE pattern. */
  patternLength: 1000,
  /** Types in all its INSTANCEOF tests. */
  types: 256
} as const

/** A zoomed-out map reaches round the world a few times. A coordinate past this is in some other unit. */
export const MAX_DEGREES = 3600
export const NOT_DEGREES = 'coordinates must be longitude and latitude in degrees (CRS84); these look projected'
