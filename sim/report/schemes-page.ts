import type { Dataset } from '../workload/data/dataset.js'
import { schemeRowsOf } from './figures.js'
import { type Html, html } from './html.js'
import { pageTop } from './page.js'
import type { Result, Scheme } from './result.js'

const WIDTH = 520
const LABEL_WIDTH = 180
const VALUE_WIDTH = 50
const ROW_HEIGHT = 26

/** The report of a run that compares ways to keep edges fresh. */
export function schemesPage(result: Result, dataset: Dataset): string {
  const { schemes } = result
  const [heading, ...rows] = schemeRowsOf(result)
  return html`${pageTop(result, [result], dataset)}
<div class="grid">
${bars('Traffic, KB a second', 'Polls, changes, fills and digests between the origins and ' + 'the edges, both ways.', schemes, ({ bytesPerSecond }) => bytesPerSecond / 1024)}
${bars('Mean response time, ms', "From a query's arrival at an edge to its answer.", schemes, ({ meanResponseMs }) => meanResponseMs)}
</div>
<h2>All schemes</h2>
<div class="wide"><table><tr>${heading.map(name => html`<th>${name}</th>`)}${rows.map(
    row =>
      html`<tr>
        ${row.map(value => html`<td>${value}</td>`)}
      </tr>`
  )}</table></div>
<footer>${dataset.collection.attribution ?? ''}</footer>
</html>
`.text
}

function bars(title: string, note: string, schemes: readonly Scheme[], valueOf: (scheme: Scheme) => number): Html {
  const scale = (WIDTH - LABEL_WIDTH - VALUE_WIDTH) / Math.max(...schemes.map(valueOf), 0.001)
  return html`<figure>
    <h3>${title}</h3>
    <svg viewBox="0 0 ${WIDTH} ${ROW_HEIGHT * schemes.length}" role="img" aria-label="${title}">
      ${schemes.map((scheme, place) => {
        const length = Math.round(scale * valueOf(scheme))
        return html`<g transform="translate(${LABEL_WIDTH} ${ROW_HEIGHT * place})"
          ><text x="-8" y="14" text-anchor="end">${scheme.name}</text>
          <rect width="${length}" height="20" fill="#0072b2" /><text x="${length + 6}" y="14"
            >${valueOf(scheme).toFixed(1)}</text
          ></g
        >`
      })}
    </svg>
    <figcaption>${note}</figcaption>
  </figure>`
}
