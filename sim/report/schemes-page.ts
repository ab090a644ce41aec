import { UNIT_BYTES } from '../../runtime/sizes.js'
import type { Result, Scheme } from '../engine/result.js'
import type { Dataset } from '../workload/data/dataset.js'
import { schemeRowsOf } from './figures.js'
import { type Html, markup, wideTable } from './html.js'
import { layout } from './layout.js'

const WIDTH = 520
const LABEL_WIDTH = 180
const VALUE_WIDTH = 50
const ROW_HEIGHT = 26

/** The report of a run that compares ways to keep edges fresh. */
export function schemesPage(result: Result, dataset: Dataset): string {
  const { schemes } = result
  const traffic = bars(
    'Traffic, KB a second',
    'Polls, changes, fills and digests between the origins and the edges, both ways.',
    schemes,
    ({ bytesPerSecond }) => bytesPerSecond / UNIT_BYTES.KB
  )
  const responseTime = bars(
    'Mean response time, ms',
    "From a query's arrival at an edge to its answer.",
    schemes,
    ({ meanResponseMs }) => meanResponseMs
  )
  const body = markup`<div class="grid">${traffic}${responseTime}</div>
<h2>All schemes</h2>
${wideTable(schemeRowsOf(result))}
<footer>${dataset.collection.attribution ?? ''}</footer>`
  return layout(result, [result], dataset, body)
}

function bars(title: string, note: string, schemes: readonly Scheme[], valueOf: (scheme: Scheme) => number): Html {
  const scale = (WIDTH - LABEL_WIDTH - VALUE_WIDTH) / Math.max(...schemes.map(valueOf), 0.001)
  const bar = (scheme: Scheme, index: number): Html => {
    const length = Math.round(scale * valueOf(scheme))
    return markup`<g transform="translate(${LABEL_WIDTH} ${ROW_HEIGHT * index})">
<text x="-8" y="14" text-anchor="end">${scheme.name}</text>
<rect width="${length}" height="20" fill="#0072b2"/>
<text x="${length + 6}" y="14">${valueOf(scheme).toFixed(1)}</text>
</g>`
  }
  return markup`<figure>
<h3>${title}</h3>
<svg viewBox="0 0 ${WIDTH} ${ROW_HEIGHT * schemes.length}" role="img" aria-label="${title}">${schemes.map(bar)}</svg>
<figcaption>${note}</figcaption>
</figure>`
}
