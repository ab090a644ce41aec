import * as L from 'leaflet'
import { Grid } from '../../../model/grid/grid.js'
import type { Member } from '../../node/cluster-snapshot.js'
import { byId, element, tinted } from './dom.js'
import { peerName, whole } from './format.js'
import { boundsOf } from './geography.js'
import type { PeerColors } from './peer-colors.js'
import type { Scene } from './scene.js'

const LABEL_ROOM_PIXELS = L.point(56, 28)
const LOAD_ROOM_PIXELS = 100
const CELL_GAP_PIXELS = 2

/** Zones in their owners' colours, deeper with load, and the cells that each peer caches. */
export class ClusterLayer {
  private readonly shapes = L.layerGroup()
  private readonly renderer = L.canvas({ pane: 'cluster', padding: 0.3 })
  private members: readonly Member[] = []
  private loads: ReadonlyMap<string, number> = new Map()

  constructor(
    private readonly scene: Scene,
    private readonly colors: PeerColors
  ) {
    this.shapes.addTo(scene.map)
    scene.map.on('moveend', () => this.draw())
    byId('layers').addEventListener('change', () => this.draw())
  }

  show(members: readonly Member[], loads: ReadonlyMap<string, number>): void {
    this.members = members
    this.loads = loads
    this.draw()
  }

  private draw(): void {
    this.shapes.clearLayers()
    if (byId<HTMLInputElement>('show-cells').checked) this.drawCells()
    if (byId<HTMLInputElement>('show-zones').checked) this.drawZones()
  }

  private drawCells(): void {
    const { map, collection } = this.scene
    const grid = new Grid(collection.gridLevel)
    const view = map.getBounds().pad(0.3)
    const cellPixels = (grid.cellDegrees / 360) * L.CRS.EPSG3857.scale(map.getZoom())
    const gapShare = Math.min(0.08, CELL_GAP_PIXELS / cellPixels)
    const drawn = new Set<number>()
    // A cell that several peers hold shows in its owner's colour, if the owner is among them.
    for (const wantsOwned of [true, false]) {
      for (const { id, cells, zones } of this.members) {
        const rings = cells.flatMap(cell => {
          const [x, y] = grid.center(cell)
          const isOwned = zones.some(([west, south, east, north]) => west <= x && x < east && south <= y && y < north)
          const bounds = boundsOf(grid.box(cell)).pad(-gapShare)
          if (isOwned !== wantsOwned || drawn.has(cell) || !view.intersects(bounds)) return []
          drawn.add(cell)
          return [[[bounds.getSouthWest(), bounds.getNorthWest(), bounds.getNorthEast(), bounds.getSouthEast()]]]
        })
        if (rings.length > 0)
          this.shapes.addLayer(L.polygon(rings, { ...this.styleOf(id), weight: 1, opacity: 0.4, fillOpacity: 0.1 }))
      }
    }
  }

  private drawZones(): void {
    const { map } = this.scene
    const view = L.bounds([0, 0], map.getSize())
    const mostLoad = Math.max(1, ...this.loads.values())
    for (const { id, zones } of this.members) {
      const load = this.loads.get(id) ?? 0
      for (const bounds of zones.map(boundsOf)) {
        const [topLeft, bottomRight] = [bounds.getNorthWest(), bounds.getSouthEast()].map(corner =>
          map.latLngToContainerPoint(corner)
        )
        // Drawn just inside its border, so that both neighbours' colours show.
        const inset = L.latLngBounds(
          map.containerPointToLatLng(topLeft.add([1, 1])),
          map.containerPointToLatLng(bottomRight.subtract([1, 1]))
        )
        this.shapes.addLayer(
          L.rectangle(inset, {
            ...this.styleOf(id),
            weight: 2,
            opacity: 0.9,
            fillOpacity: 0.01 + (0.07 * load) / mostLoad
          })
        )
        const from = L.point(Math.max(topLeft.x, 0), Math.max(topLeft.y, 0))
        const room = L.point(Math.min(bottomRight.x, view.max!.x), Math.min(bottomRight.y, view.max!.y)).subtract(from)
        if (room.x < LABEL_ROOM_PIXELS.x || room.y < LABEL_ROOM_PIXELS.y) continue
        const html = tinted(
          element('span', '', room.x < LOAD_ROOM_PIXELS ? peerName(id) : `${peerName(id)} ${whole(load)}/s`),
          this.colors.of(id)
        )
        const icon = L.divIcon({ html, className: 'zone-label', iconSize: [0, 0] })
        this.shapes.addLayer(
          L.marker(map.containerPointToLatLng(from.add(room.divideBy(2))), {
            icon,
            interactive: false,
            keyboard: false,
            zIndexOffset: 1000
          })
        )
      }
    }
  }

  private styleOf(id: string): L.PolylineOptions {
    return {
      renderer: this.renderer,
      interactive: false,
      color: this.colors.of(id),
      lineJoin: 'miter',
      smoothFactor: 0
    }
  }
}
