import * as L from 'leaflet'
import type { Feature } from '../../../client/index.js'

/** Each marker is a DOM element, so that it can glide to its next position. Many more would slow the page. */
const MAX_MARKERS = 500

/** The points among a watch's features, kept in place on the map. */
export class Markers {
  private readonly markers = new Map<Feature['id'], L.Marker>()
  private readonly icon: L.DivIcon

  constructor(
    private readonly map: L.Map,
    className: string,
    private readonly zIndexOffset = 0
  ) {
    this.icon = L.divIcon({ className, iconSize: [11, 11] })
  }

  place({ id, geometry }: Feature): void {
    if (geometry?.type !== 'Point') return this.remove({ id })
    const { icon, markers, zIndexOffset } = this
    const at = L.latLng(geometry.coordinates[1], geometry.coordinates[0])
    if (markers.has(id)) markers.get(id)!.setLatLng(at)
    else if (markers.size < MAX_MARKERS)
      markers.set(id, L.marker(at, { icon, zIndexOffset, interactive: false, keyboard: false }).addTo(this.map))
  }

  remove({ id }: Pick<Feature, 'id'>): void {
    this.markers.get(id)?.remove()
    this.markers.delete(id)
  }

  clear(): void {
    for (const id of this.markers.keys()) this.remove({ id })
  }
}
