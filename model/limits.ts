/** What a user's filter may hold. docs/filters.md states the same figures. */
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
  /** Characters of one LIKE pattern. */
  patternLength: 1000,
  /** Types in all its INSTANCEOF tests. */
  types: 256
} as const
