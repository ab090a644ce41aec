import * as L from 'leaflet'
import type { Client, CollectionInfo } from '../../../client/index.js'
import { quote } from '../../../runtime/errors.js'
import type { ClusterView } from '../cluster-view.js'
import { Activity } from './activity.js'
import { Backdrop } from './backdrop.js'
import { ClusterLayer } from './cluster-layer.js'
import { byId, element, showTab, showText } from './dom.js'
import { identify } from './feature-popup.js'
import { FencePanel } from './fence-panel.js'
import { Figures } from './figures.js'
import { boundsOf, createMap } from './geography.js'
import { Markers } from './markers.js'
import type { PeerApi } from './peer-api.js'
import { PeerColors } from './peer-colors.js'
import { PeerList } from './peer-list.js'
import { QueryPanel } from './query-panel.js'
import type { Scene } from './scene.js'
import { Tools } from './tools.js'

const VEHICLES_WITHIN_MS = 1000
const MAX_FIRST_ZOOM = 17

/** The map and its panels, once a peer has answered. This file only wires them together. */
export class Workspace {
  readonly scene: Scene
  readonly backdrop: Backdrop
  private readonly activity = new Activity()
  private readonly colors = new PeerColors()
  private readonly figures = new Figures()
  private readonly clusterLayer: ClusterLayer
  private readonly peerList: PeerList

  constructor(api: PeerApi, disco: Client, collections: CollectionInfo[], { baseMap, demo, homes }: ClusterView) {
    const map = createMap(byId('map'))
    const largest = collections.reduce((best, each) => (each.featureCount > best.featureCount ? each : best))
    const asked = new URLSearchParams(location.search).get('collection') || largest.id
    const first = collections.find(({ id }) => id === asked) ?? largest
    if (first.id !== asked)
      showText(
        byId('wrong-collection'),
        `This peer has no collection ${quote(asked)}. The map shows ${quote(first.id)}.`
      )
    const scene = (this.scene = { map, disco, collection: first, vehicleType: demo?.vehicleType })
    if (baseMap !== undefined)
      L.tileLayer(baseMap.url, {
        className: 'base-map',
        noWrap: true,
        bounds: [
          [-90, -180],
          [90, 180]
        ],
        maxNativeZoom: 19,
        maxZoom: 20
      }).addTo(map)
    this.backdrop = new Backdrop(scene)
    this.clusterLayer = new ClusterLayer(scene, this.colors)
    this.peerList = new PeerList(scene, api, this.colors)
    const query = new QueryPanel(scene, this.colors)
    const fence = new FencePanel(scene)
    new Tools(map, {
      identify: at => void identify(scene, at),
      query: region => void query.run(region),
      fence: circle => fence.drop(circle)
    })
    for (const tab of document.querySelectorAll('[role=tab]')) tab.addEventListener('click', () => showTab(tab.id))

    const choose = (collection: CollectionInfo): void => {
      scene.collection = collection
      query.clear()
      fence.clear()
      this.clusterLayer.show([], new Map())
      const bounds = boundsOf(new Map(homes).get(collection.id) ?? [-180, -60, 180, 75])
      map
        .closePopup()
        .setView(bounds.getCenter(), Math.min(MAX_FIRST_ZOOM, map.getBoundsZoom(bounds)), { animate: false })
      this.backdrop.reset()
      showText(byId('credit'), [collection.attribution, baseMap?.credit].filter(Boolean).join(' · '))
    }
    const select = byId<HTMLSelectElement>('collection')
    select.append(...collections.map(({ title }) => element('option', '', title)))
    select.selectedIndex = collections.indexOf(first)
    select.hidden = false
    select.addEventListener('change', () => {
      showText(byId('wrong-collection'))
      choose(collections[select.selectedIndex])
      history.replaceState(null, '', `?collection=${encodeURIComponent(scene.collection.id)}`)
    })
    choose(first)
    this.followVehicles()
  }

  show(view: ClusterView): void {
    const recent = this.activity.add(view)
    this.colors.keepOnly([...view.members.map(({ id }) => id), ...view.silent])
    this.figures.show(recent, view)
    this.peerList.show(view, recent.loads)
    this.clusterLayer.show(view.members, recent.loads)
  }

  private followVehicles(): void {
    const { map, disco, collection, vehicleType } = this.scene
    if (vehicleType === undefined) return
    const markers = new Markers(map, 'vehicle')
    disco.watch(
      collection.id,
      { types: [vehicleType], withinMs: VEHICLES_WITHIN_MS },
      {
        enter: feature => markers.place(feature),
        update: feature => markers.place(feature),
        leave: feature => markers.remove(feature),
        error: ({ message }) => showText(byId('map-state'), `The vehicles cannot be followed. ${message}`)
      }
    )
  }
}
