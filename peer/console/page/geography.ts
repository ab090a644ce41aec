import { distance } from '@turf/turf'
import * as L from 'leaflet'
import type { Box, Point } from '../../../client/index.js'

/** Web Mercator ends here. */
const MAX_LATITUDE = 85.0511

const clamp = (value: number, limit: number): number => Math.max(-limit, Math.min(limit, value))

export function boundsOf([west, south, east, north]: Box): L.LatLngBounds {
  return L.latLngBounds(
    [clamp(south, MAX_LATITUDE), west],
    [clamp(north, MAX_LATITUDE), east < west ? east + 360 : east]
  )
}

/** The map shows the world only once, so a position beyond its edge is clamped. */
export function pointOf({ lng, lat }: L.LatLng): Point {
  return [clamp(lng, 180), clamp(lat, 90)]
}

export function boxOf(bounds: L.LatLngBounds): Box {
  return [...pointOf(bounds.getSouthWest()), ...pointOf(bounds.getNorthEast())]
}

/** On the sphere that peers measure a radius on. Leaflet's own `distance` takes a smaller Earth. */
export function metersBetween(from: L.LatLng, to: L.LatLng): number {
  return distance([from.lng, from.lat], [to.lng, to.lat], { units: 'meters' })
}

/** The ground distance that this many pixels cover at a place on the map. */
export function metersOf(map: L.Map, at: L.LatLng, pixels: number): number {
  return metersBetween(at, map.unproject(map.project(at).add([pixels, 0])))
}

/** Panes, from the bottom up. Leaflet's markers and pop-ups lie above them. */
const PANES = ['backdrop', 'cluster', 'results', 'shapes']

export function createMap(container: HTMLElement): L.Map {
  // Leaflet's attribution control takes markup, and a collection's credit is a user's text.
  const map = L.map(container, {
    attributionControl: false,
    zoomControl: false,
    minZoom: 1,
    maxZoom: 20,
    maxBounds: [
      [-90, -270],
      [90, 270]
    ]
  })
  map.setView([20, 0], 2)
  PANES.forEach((name, index) => {
    Object.assign(map.createPane(name).style, { zIndex: String(410 + index), pointerEvents: 'none' })
  })
  L.control.zoom({ position: 'topright' }).addTo(map)
  L.control.scale({ position: 'bottomright', imperial: false }).addTo(map)
  // Markers glide between positions, but must jump with the map.
  map.on('zoomstart', () => container.classList.add('zooming'))
  map.on('zoomend', () => setTimeout(() => container.classList.remove('zooming'), 100))
  return map
}
