import type { Geometry, Position } from 'geojson'
import * as L from 'leaflet'
import type { Feature } from '../../../client/index.js'

const TILE_PIXELS = 512
const MARGIN_PIXELS = 6

export interface Paint {
  color: string
  /** The fill of areas. Without it they are outlined. */
  fill?: string
  /** The width of lines, and the radius of points. */
  widthPixels: number
}

interface Shape {
  kind: 'area' | 'line' | 'point'
  /** In pixels at zoom 0. */
  paths: L.Point[][]
  bounds: L.Bounds
  paint: Paint
}

/** Paints features onto canvas tiles. A Leaflet layer for each would be too slow for a town. */
export class FeatureLayer extends L.GridLayer {
  private shapes: Shape[] = []

  constructor(pane: string) {
    super({ pane, tileSize: TILE_PIXELS, noWrap: true, updateWhenZooming: false })
  }

  show(features: readonly Feature[], paintOf: (feature: Feature) => Paint): void {
    const shapes = features.flatMap(feature => shapesOf(feature.geometry, paintOf(feature)))
    this.shapes = ['area', 'line', 'point'].flatMap(kind => shapes.filter(shape => shape.kind === kind))
    this.redraw()
  }

  protected override createTile({ x, y, z }: L.Coords): HTMLElement {
    const canvas = document.createElement('canvas')
    const scale = 2 ** z
    const corner = L.point(x, y).multiplyBy(TILE_PIXELS)
    const reach = L.bounds(
      corner.subtract([MARGIN_PIXELS, MARGIN_PIXELS]).divideBy(scale),
      corner.add([TILE_PIXELS + MARGIN_PIXELS, TILE_PIXELS + MARGIN_PIXELS]).divideBy(scale)
    )
    const shapes = this.shapes.filter(({ bounds }) => reach.intersects(bounds))
    if (shapes.length === 0) return canvas
    canvas.width = canvas.height = Math.round(TILE_PIXELS * Math.min(2, devicePixelRatio))
    const pen = canvas.getContext('2d')!
    pen.scale(canvas.width / TILE_PIXELS, canvas.width / TILE_PIXELS)
    pen.lineJoin = pen.lineCap = 'round'
    // Lines and dots thin out where the map is crowded with them.
    const weight = shapes.length > 1000 && z < 14 ? 0.7 : z >= 16 ? 1.6 : 1
    for (const { kind, paths, paint } of shapes) {
      pen.beginPath()
      for (const path of paths) {
        path.forEach((point, i) => {
          const [left, top] = [point.x * scale - corner.x, point.y * scale - corner.y]
          if (kind === 'point') pen.arc(left, top, paint.widthPixels * weight, 0, 2 * Math.PI)
          else if (i === 0) pen.moveTo(left, top)
          else pen.lineTo(left, top)
        })
      }
      const fill = { area: paint.fill, line: undefined, point: paint.color }[kind]
      if (fill !== undefined) {
        pen.fillStyle = fill
        pen.fill('evenodd')
      }
      if (fill !== paint.color) {
        pen.strokeStyle = paint.color
        pen.lineWidth = kind === 'area' ? 1 : paint.widthPixels * weight
        pen.stroke()
      }
    }
    return canvas
  }
}

function shapesOf(geometry: Geometry | null, paint: Paint): Shape[] {
  const shape = (kind: Shape['kind'], lines: Position[][]): Shape[] => {
    const paths = lines.map(line => line.filter(position => position.length >= 2).map(projected))
    const points = paths.flat()
    return points.length === 0 ? [] : [{ kind, paths, bounds: L.bounds(points), paint }]
  }
  switch (geometry?.type) {
    case undefined:
      return []
    case 'Point':
      return shape('point', [[geometry.coordinates]])
    case 'MultiPoint':
      return geometry.coordinates.flatMap(position => shape('point', [[position]]))
    case 'LineString':
      return shape('line', [geometry.coordinates])
    case 'MultiLineString':
      return shape('line', geometry.coordinates)
    case 'Polygon':
      return shape('area', geometry.coordinates)
    case 'MultiPolygon':
      return geometry.coordinates.flatMap(rings => shape('area', rings))
    case 'GeometryCollection':
      return geometry.geometries.flatMap(member => shapesOf(member, paint))
  }
}

function projected([longitude, latitude]: Position): L.Point {
  return L.CRS.EPSG3857.latLngToPoint(L.latLng(latitude, longitude), 0)
}
