import type * as L from 'leaflet'
import type { Client, CollectionInfo, Feature } from '../../../client/index.js'

/** The state that the page's layers and panels share. */
export interface Scene {
  map: L.Map
  disco: Client
  /** The collection that is chosen in the header. */
  collection: CollectionInfo
  /** The type of the demo's moving features, if it has any. */
  vehicleType?: string
}

export function typeOf({ properties }: Feature, { collection }: Scene): string {
  const type = properties?.[collection.typeProperty]
  return typeof type === 'string' ? type : ''
}
