import { pointOnFeature } from '@turf/turf'
import * as L from 'leaflet'
import type { Feature } from '../../../client/index.js'
import { stringifyJson } from '../../../model/feature/json.js'
import { messageOf } from '../../../runtime/errors.js'
import { element } from './dom.js'
import { metersOf, pointOf } from './geography.js'
import type { Scene } from './scene.js'

const MAX_TEXT_LENGTH = 500
const REACH_PIXELS = 10
const CANDIDATES = 8

function textOf(value: unknown): string {
  const text = typeof value === 'string' ? value : stringifyJson(value)
  return text.length > MAX_TEXT_LENGTH ? `${text.slice(0, MAX_TEXT_LENGTH)}…` : text
}

function titleOf({ id, properties }: Feature): string {
  return textOf(properties?.name ?? properties?.title ?? properties?.NAME ?? `Feature ${id}`)
}

/** A row of a list. A click on it opens the feature's pop-up on the map. */
export function featureRow(map: L.Map, feature: Feature, note: string, ...badges: Node[]): HTMLElement {
  const button = element(
    'button',
    '',
    ...badges,
    element('span', 'title', titleOf(feature)),
    element('span', 'quiet', note)
  )
  button.addEventListener('click', () => open(map, labelPoint(feature) ?? map.getCenter(), popupContent(feature)))
  return element('li', '', button)
}

/** Opens the pop-up of the smallest feature at a place, since a click on a café also hits its district. */
export async function identify({ map, disco, collection }: Scene, at: L.LatLng): Promise<void> {
  try {
    const { features } = await disco.query(collection.id, {
      near: pointOf(at),
      radiusMeters: metersOf(map, at, REACH_PIXELS),
      nearest: CANDIDATES,
      strategy: 'ship'
    })
    const spans = features
      .map(boundsAround)
      .map(bounds => bounds.getEast() - bounds.getWest() + bounds.getNorth() - bounds.getSouth())
    if (features.length > 0) open(map, at, popupContent(features[spans.indexOf(Math.min(...spans))]))
  } catch (error) {
    open(map, at, element('p', '', messageOf(error)))
  }
}

/** A point on the feature itself, which the centre of its bounds need not be. `undefined` for an empty geometry. */
function labelPoint(feature: Feature): L.LatLng | undefined {
  if (feature.geometry === null || !boundsAround(feature).isValid()) return undefined
  const [longitude, latitude] = pointOnFeature(feature.geometry).geometry.coordinates
  return L.latLng(latitude, longitude)
}

function boundsAround({ geometry }: Feature): L.LatLngBounds {
  return L.geoJSON(geometry).getBounds()
}

function popupContent(feature: Feature): HTMLElement {
  const rows = [['id', feature.id] as const, ...Object.entries(feature.properties ?? {})].flatMap(([name, value]) => [
    element('dt', '', textOf(name)),
    element('dd', '', textOf(value))
  ])
  return element('div', '', element('h3', '', titleOf(feature)), element('dl', 'properties', ...rows))
}

/** The content is an element, since Leaflet would read a string as markup. */
function open(map: L.Map, at: L.LatLng, content: HTMLElement): void {
  L.popup({ maxHeight: 200, minWidth: 160, maxWidth: 280, autoPanPaddingTopLeft: [12, 64] })
    .setLatLng(at)
    .setContent(content)
    .openOn(map)
}
