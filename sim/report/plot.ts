import { UNIT_MS } from '../../runtime/durations.js'
import { type Html, markup } from './html.js'

const WIDTH = 520
const HEIGHT = 270
const LEFT = 44
const RIGHT = WIDTH - 14
const TOP = 22
const BOTTOM = HEIGHT - 36
/** Okabe and Ito's colours, which stay apart for colour-blind readers. */
const COLORS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#56b4e9']

export interface Line {
  label: string
  /** Seconds, value. */
  points: Array<[number, number]>
}

export interface Plot {
  title: string
  note: string
  unit: string
  lines: Line[]
  /** The top of the y axis, where the values have a natural one. */
  ceiling?: number
  /** When the last peer joined. */
  markSeconds?: number
  /** The label of the x axis, if it is not time. */
  across?: string
}

export function plot({ title, note, unit, lines, ceiling, markSeconds, across }: Plot): Html {
  const all = lines.flatMap(({ points }) => points)
  const endSeconds = Math.max(1, ...all.map(([seconds]) => seconds))
  const [timeUnit, unitSeconds] = across === undefined ? timeUnitFor(endSeconds) : [across, 1]
  const yTicks = ticks(ceiling ?? Math.max(...all.map(([, value]) => value), 0.001))
  const xTicks = ticks(endSeconds / unitSeconds).filter(tick => tick * unitSeconds <= endSeconds * 1.02)
  const x = (seconds: number): string => (LEFT + ((RIGHT - LEFT) * seconds) / endSeconds).toFixed(1)
  const y = (value: number): string => (BOTTOM - ((BOTTOM - TOP) * value) / yTicks[yTicks.length - 1]).toFixed(1)
  const joinPhase = (endX: string): Html => markup`
<rect class="phase" x="${LEFT}" y="${TOP}" width="${Number(endX) - LEFT}" height="${BOTTOM - TOP}"/>
<text x="${endX}" y="12" text-anchor="middle">last join</text>`
  const yRule = (tick: number): Html => markup`
<path class="rule" d="M${LEFT} ${y(tick)}H${RIGHT}"/>
<text x="${LEFT - 6}" y="${y(tick)}" dy="4" text-anchor="end">${tick}</text>`
  const xLabel = (tick: number): Html =>
    markup`<text x="${x(tick * unitSeconds)}" y="${BOTTOM + 16}" text-anchor="middle">${tick}</text>`
  const polyline = ({ label, points }: Line, index: number): Html => {
    const path = points.map(([seconds, value]) => `${x(seconds)},${y(value)}`).join(' ')
    return markup`<polyline stroke="${COLORS[index]}" points="${path}"><title>${label}</title></polyline>`
  }
  const legend = lines.map(({ label }, index) => markup`<li><i style="background:${COLORS[index]}"></i>${label}</li>`)
  return markup`<figure>
<h3>${title}</h3>
<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="${title}">
${markSeconds === undefined ? '' : joinPhase(x(markSeconds))}
${yTicks.map(yRule)}
${xTicks.map(xLabel)}
<text x="4" y="12">${unit}</text>
<text x="${(LEFT + RIGHT) / 2}" y="${HEIGHT - 4}" text-anchor="middle">${timeUnit}</text>
${lines.map(polyline).reverse()}
</svg>
<ul class="legend">${lines.length === 1 ? '' : legend}</ul>
<figcaption>${note}</figcaption>
</figure>`
}

function timeUnitFor(spanSeconds: number): [name: string, seconds: number] {
  const [minute, hour] = [UNIT_MS.m / UNIT_MS.s, UNIT_MS.h / UNIT_MS.s]
  if (spanSeconds > 2 * hour) return ['hours', hour]
  return spanSeconds > 5 * minute ? ['minutes', minute] : ['seconds', 1]
}

/** Round steps from 0 to at least `high`. */
function ticks(high: number): number[] {
  const power = 10 ** Math.floor(Math.log10(high / 6.5))
  const step = ([1, 2, 5].find(factor => factor * power * 6.5 >= high) ?? 10) * power
  return Array.from({ length: Math.ceil(high / step) + 1 }, (_, index) => Number((index * step).toPrecision(6)))
}
