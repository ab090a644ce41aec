import type * as L from 'leaflet'
import type { Client, CollectionInfo, Feature } from '../../../client/index.js'

/** What the parts of the page work on. */
export interface Scene {
  map: L.Map
  disco: Client
  /** The one chosen in the header. */
  collection: CollectionInfo
  /** The demo's moving features, if it has any. */
  vehicleType?: string
}

export function typeOf({ properties }: Feature, { collection }: Scene): string {
  const type = properties?.[collection.typeProperty]
  return typeof type === 'string' ? type : ''
}
