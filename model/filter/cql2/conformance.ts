/** The conformance classes of CQL2 1.0 that hold: all but `array-functions` and `functions`. */
export const CQL2_CONFORMANCE: readonly string[] = [
  'basic-cql2',
  'advanced-comparison-operators',
  'case-insensitive-comparison',
  'accent-insensitive-comparison',
  'basic-spatial-functions',
  'basic-spatial-functions-plus',
  'spatial-functions',
  'temporal-functions',
  'property-property',
  'arithmetic',
  'cql2-text',
  'cql2-json'
].map(name => `http://www.opengis.net/spec/cql2/1.0/conf/${name}`)
