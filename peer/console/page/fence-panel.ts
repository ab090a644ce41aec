import * as L from 'leaflet'
import type { Feature, Watch } from '../../../client/index.js'
import { byId, element, onSubmit, showTab, typesIn } from './dom.js'
import { featureRow } from './feature-popup.js'
import { counted, distance } from './format.js'
import { pointOf } from './geography.js'
import { Markers } from './markers.js'
import type { Scene } from './scene.js'
import { circleAround } from './tools.js'

/** With a deadline the peer evaluates the fence, and its events count towards the pushes on time. */
const WITHIN_MS = 500
const LISTED_CROSSINGS = 50

/** The Fence tab: one fence, the features inside it, and a list of crossings. */
export class FencePanel {
  private readonly shapes = L.layerGroup()
  private readonly inside: Markers
  private readonly state = byId('fence-state')
  private readonly crossings = byId('crossings')
  private circle?: L.Circle
  private watch?: Watch

  constructor(private readonly scene: Scene) {
    const { map, vehicleType = '' } = scene
    this.shapes.addTo(map)
    this.inside = new Markers(map, 'vehicle inside', 100)
    byId<HTMLInputElement>('fence-types').value = vehicleType
    onSubmit('fence-form', () => this.drop(this.circle ?? circleAround(map, map.getCenter())))
    byId('fence-clear').addEventListener('click', () => this.clear())
    this.clear()
  }

  clear(): void {
    this.begin(undefined)
    const movers =
      this.scene.vehicleType === undefined ? 'features enter and leave it as the data changes' : 'the vehicles cross it'
    this.state.replaceChildren(element('p', 'empty', `Choose Fence and tap the map, then watch ${movers}.`))
  }

  drop(circle: L.Circle): void {
    const { disco, collection } = this.scene
    this.begin(circle)
    showTab('fence-tab')
    this.state.replaceChildren(element('p', 'empty', 'Setting the fence…'))
    const icon = L.divIcon({ className: 'fence-handle', iconSize: [16, 16] })
    const handle = L.marker(circle.getLatLng(), {
      icon,
      draggable: true,
      keyboard: false,
      title: 'Drag to move the fence',
      zIndexOffset: 2000
    })
    handle.on('drag', () => circle.setLatLng(handle.getLatLng())).on('dragend', () => this.drop(circle))
    this.shapes
      .addLayer(circle.setStyle({ color: '#ffe066', dashArray: '7 6', fill: true, fillOpacity: 0.07 }))
      .addLayer(handle)

    let members = 0
    let isReady = false
    const summarize = (): void =>
      this.state.replaceChildren(
        element(
          'div',
          'bar',
          element('h3', '', `${counted(members, 'feature')} inside`),
          element('span', 'quiet', `radius ${distance(circle.getRadius())}`)
        ),
        ...(this.crossings.hasChildNodes() ? [] : [element('p', 'quiet', 'Nothing has crossed it yet.')])
      )
    // The first members arrive as `enter` too, and have crossed nothing.
    const cross = (kind: 'enter' | 'leave', feature: Feature): void => {
      members += kind === 'enter' ? 1 : -1
      this.inside[kind === 'enter' ? 'place' : 'remove'](feature)
      if (!isReady) return
      this.crossings.prepend(
        featureRow(this.scene.map, feature, new Date().toLocaleTimeString('en-GB'), element('span', kind, kind))
      )
      this.crossings.children.item(LISTED_CROSSINGS)?.remove()
      summarize()
    }
    const query = {
      near: pointOf(circle.getLatLng()),
      radiusMeters: circle.getRadius(),
      types: typesIn('fence-types'),
      withinMs: WITHIN_MS
    }
    this.watch = disco.watch(collection.id, query, {
      enter: feature => cross('enter', feature),
      leave: feature => cross('leave', feature),
      update: feature => this.inside.place(feature),
      ready() {
        isReady = true
        summarize()
      },
      error: ({ message }) => this.state.replaceChildren(element('p', 'error', message))
    })
  }

  private begin(circle: L.Circle | undefined): void {
    this.watch?.close()
    this.circle = circle
    this.shapes.clearLayers()
    this.inside.clear()
    this.crossings.replaceChildren()
    byId('fence-drop').textContent = circle === undefined ? 'Drop a fence' : 'Apply'
    byId('fence-clear').hidden = circle === undefined
  }
}
