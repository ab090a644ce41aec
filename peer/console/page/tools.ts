import * as L from 'leaflet'
import { byId, showText } from './dom.js'
import { metersBetween, metersOf } from './geography.js'

const HINTS = {
  pan: '',
  box: 'Drag a box to query it.',
  circle: 'Drag outwards from a centre to query a radius.',
  fence: 'Tap to drop a fence, or drag outwards to size it.'
}
type Tool = keyof typeof HINTS

/** A shorter drag counts as a tap, which gives a shape of the default size. */
const MIN_DRAG_PIXELS = 8

export type Region = L.Rectangle | L.Circle

export interface ToolActions {
  identify: (at: L.LatLng) => void
  query: (region: Region) => void
  fence: (circle: L.Circle) => void
}

const OUTLINE = { pane: 'shapes', interactive: false, color: '#fff', weight: 2, fill: false }

function defaultRadiusPixels(map: L.Map): number {
  return Math.min(map.getSize().x, map.getSize().y) / 6
}

export function boxAround(map: L.Map, center: L.LatLng): L.Rectangle {
  return L.rectangle(center.toBounds(2 * metersOf(map, center, defaultRadiusPixels(map))), OUTLINE)
}

export function circleAround(map: L.Map, center: L.LatLng): L.Circle {
  return L.circle(center, { ...OUTLINE, radius: metersOf(map, center, defaultRadiusPixels(map)) })
}

/** The toolbar, and drawing by mouse, pen or finger. After each shape the tool returns to panning. */
export class Tools {
  private tool: Tool = 'pan'
  private drag?: { from: L.LatLng; pointerId: number; sketch?: Region }
  private endsDrawing = false
  private readonly buttons = [...byId('tools').querySelectorAll('button')]

  constructor(
    private readonly map: L.Map,
    private readonly actions: ToolActions
  ) {
    for (const button of this.buttons) button.addEventListener('click', () => this.choose(button.dataset.tool as Tool))
    addEventListener('keydown', ({ key }) => {
      if (key === 'Escape') this.choose('pan')
    })
    const container = map.getContainer()
    container.addEventListener('pointerdown', event => this.start(event))
    container.addEventListener('pointermove', event => this.sketch(event))
    container.addEventListener('pointerup', event => this.finish(event))
    container.addEventListener('pointercancel', () => {
      if (this.drag !== undefined) this.choose('pan')
    })
    map.on('click', ({ latlng }) => {
      if (!this.endsDrawing) actions.identify(latlng)
    })
  }

  private choose(tool: Tool): void {
    this.drag?.sketch?.remove()
    this.drag = undefined
    this.tool = tool
    for (const button of this.buttons) button.ariaPressed = String(button.dataset.tool === tool)
    this.map.getContainer().classList.toggle('drawing', tool !== 'pan')
    this.map.dragging[tool === 'pan' ? 'enable' : 'disable']()
    showText(byId('hint'), HINTS[tool])
  }

  private start(event: PointerEvent): void {
    this.endsDrawing = false
    if (
      this.tool === 'pan' ||
      !event.isPrimary ||
      event.button !== 0 ||
      (event.target as Element).closest('.leaflet-control, .leaflet-popup') !== null
    )
      return
    event.preventDefault()
    this.map.getContainer().setPointerCapture(event.pointerId)
    this.drag = { from: this.map.mouseEventToLatLng(event), pointerId: event.pointerId }
  }

  private sketch(event: PointerEvent): void {
    const { drag, map } = this
    if (drag?.pointerId !== event.pointerId) return
    drag.sketch?.remove()
    drag.sketch = undefined
    if (map.latLngToContainerPoint(drag.from).distanceTo(map.mouseEventToContainerPoint(event)) < MIN_DRAG_PIXELS)
      return
    const to = map.mouseEventToLatLng(event)
    drag.sketch =
      this.tool === 'box'
        ? L.rectangle(L.latLngBounds(drag.from, to), OUTLINE)
        : L.circle(drag.from, { ...OUTLINE, radius: metersBetween(drag.from, to) })
    drag.sketch.addTo(map)
  }

  private finish(event: PointerEvent): void {
    const { drag, map, tool } = this
    if (drag?.pointerId !== event.pointerId) return
    this.sketch(event)
    const region = drag.sketch ?? (tool === 'box' ? boxAround : circleAround)(map, drag.from)
    this.endsDrawing = true
    this.choose('pan')
    if (tool === 'fence') this.actions.fence(region as L.Circle)
    else this.actions.query(region)
  }
}
