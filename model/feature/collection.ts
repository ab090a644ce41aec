import type { Box, Point } from '../geometry/box.js'
import type { TypeParents } from './type-hierarchy.js'

/** In GeoJSON a `date` is `YYYY-MM-DD` and a `timestamp` is RFC 3339. `any` is a mix of kinds, or nested JSON. */
export type PropertyKind = 'string' | 'integer' | 'number' | 'boolean' | 'date' | 'timestamp' | 'any'

/** A collection's metadata. It is plain JSON, since origins send it to their edges. */
export interface Collection {
  id: string
  title: string
  description?: string
  /** Credit that the data's licence asks for. */
  attribution?: string
  /**
   * The box around all geometries, as far as the source can tell; `null` if there are none. No answer depends on it.
   */
  extent: Box | null
  /** Possibly an estimate. */
  featureCount: number
  /** Up to `SAMPLE_SIZE` positions of features, drawn evenly: they tell the overlay where the data lies. */
  sample: Point[]
  /** Cells are 2^-gridLevel degrees wide and high. */
  gridLevel: number
  /**
   * Set unless the settings fix `gridLevel`. Cells may then be of other levels too, as queries and the data call for.
   */
  hasLevels?: boolean
  /** The mean size of a feature's GeoJSON, roughly, where the source can tell. */
  featureBytes?: number
  /** What filters call the geometry. */
  geometryName: string
  typeProperty: string
  typeParents: TypeParents
  /** The properties that `datetime` tests: an instant, or an interval's two ends. */
  time?: { start: string; end?: string }
  /** Every property a filter may name. Look names up with `Object.hasOwn`. */
  properties: Record<string, PropertyKind>
  /** Set when the source cannot list its properties, so that a filter may name others too. */
  hasUnlistedProperties?: boolean
}

/** What changes with a collection's data. No answer depends on it. */
export type Statistics = Pick<Collection, 'extent' | 'featureCount' | 'sample' | 'featureBytes'>

export const SAMPLE_SIZE = 1024

/** What a config file may say of one collection. */
export interface CollectionSettings {
  title?: string
  description?: string
  /** The column or property that holds the id. */
  id?: string
  /** The column or property that holds the type; `type` by default. */
  type?: string
  /** The geometry column, where there are several. */
  geometry?: string
  /** Columns or properties that are never served. */
  hidden?: string[]
  time?: { start: string; end?: string }
  typeParents?: TypeParents
  gridLevel?: number
}

/** What a data set offers. */
export interface Catalog {
  /** Equal for origins that serve the same data in the same way, and holds no secret. */
  dataset: string
  collections: readonly Collection[]
}
