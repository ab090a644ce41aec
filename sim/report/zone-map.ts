import { type Box, type Point, boxIntersection } from '../../model/geometry/box.js'
import type { Result } from '../engine/result.js'
import type { Dataset } from '../workload/data/dataset.js'
import { metersBetween, squareAround } from '../workload/positions.js'
import { type Html, markup } from './html.js'

const SIZE = 600
const MAX_DOTS = 12_000
/** The view leaves out the farthest features, which may lie in another country. */
const SHARE_IN_VIEW = 0.98
const SHADES = ['#f3f7fb', '#d3e4f3', '#fde6b8', '#f9b572', '#ec7657']
const SHADE_LIMITS = [0.5, 1.5, 2, 3]

/** The zones at the end of the run, shaded by load, with a dot for each of a sample of the features. */
export function zoneMap({ zones, meanLoad }: Result, { places, records }: Dataset): Html {
  const sideMeters = 2 * Math.max(250, metersBetween(places[0], places[Math.floor(places.length * SHARE_IN_VIEW)]))
  const view = squareAround(places[0], sideMeters)
  const project = ([x, y]: Point): number[] =>
    [(x - view[0]) / (view[2] - view[0]), (view[3] - y) / (view[3] - view[1])].map(
      share => Math.round(share * SIZE * 10) / 10
    )
  const outline = (box: Box): string => {
    const [[left, top], [right, bottom]] = [project([box[0], box[3]]), project([box[2], box[1]])]
    return `M${left} ${top}H${right}V${bottom}H${left}Z`
  }
  const shapes = zones.flatMap(({ peer, boxes, load }) =>
    boxes.flatMap(box => {
      const visible = boxIntersection(box, view)
      const shade = SHADES[SHADE_LIMITS.filter(limit => load > limit * meanLoad).length]
      if (visible === null) return []
      const title = markup`<title>${peer}: ${load} part-queries</title>`
      return markup`<path class="zone" fill="${shade}" d="${outline(visible)}">${title}</path>`
    })
  )
  const stride = Math.ceil(records.length / MAX_DOTS)
  const dots = records.flatMap(({ envelope }, index) =>
    envelope === null || index % stride !== 0
      ? []
      : `M${project([(envelope[0] + envelope[2]) / 2, (envelope[1] + envelope[3]) / 2]).join(' ')}h0`
  )
  const labels = [`up to ${SHADE_LIMITS[0]}×`, ...SHADE_LIMITS.map(limit => `over ${limit}×`)]
  const legend = labels.map(
    (label, index) => markup`<li><i class="shade" style="background:${SHADES[index]}"></i>${label}</li>`
  )
  return markup`<figure>
<h3>Zones at the end</h3>
<svg viewBox="0 0 ${SIZE} ${SIZE}" role="img" aria-label="Map of the zones">
${shapes}
<path class="dots" d="${dots.join('')}"/>
</svg>
<ul class="legend">${legend}</ul>
<figcaption>Each zone's load after the last join, against the mean. Dots are features. The view is
${(sideMeters / 1000).toFixed(1)} km wide and shows ${shapes.length} of ${zones.flatMap(({ boxes }) => boxes).length}
zones; the outer ones reach to the edge of the world.</figcaption>
</figure>`
}
