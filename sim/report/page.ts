import type { Sample } from '../engine/metrics.js'
import type { Dataset } from '../workload/data/dataset.js'
import type { Comparisons, Variant } from './comparisons.js'
import { figuresOf, percent } from './figures.js'
import { Html, html } from './html.js'
import { type Line, plot } from './plot.js'
import type { Result } from './result.js'
import { zoneMap } from './zone-map.js'

/** Five of a run's 72 samples are the paper's 1500 s of six hours. */
const WINDOW_SAMPLES = 5

const STYLE = new Html(`
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2733; background: #fff; max-width: 1120px; margin: 0 auto; padding: 24px 20px }
h1 { margin: 0; font-size: 26px } h2 { margin: 40px 0 4px; font-size: 20px } h3 { margin: 0 0 6px; font-size: 15px }
p { margin: 4px 0 16px } code { font-size: 13px; overflow-wrap: anywhere } code span { display: inline-block }
.grid { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); gap: 28px 40px; margin-top: 20px }
figure { margin: 0 } figcaption, footer { color: #56616d; font-size: 13px } footer { margin-top: 32px }
svg { display: block; width: 100% } svg text { font-size: 12px; fill: #56616d }
polyline { fill: none; stroke-width: 2; stroke-linejoin: round } .rule { stroke: #dde2e8 } .phase { fill: #f4f6f8 }
.zone { stroke: #34495e; stroke-width: .8 } .zone:hover { fill: #fff }
.dots { stroke: #1c2733; opacity: .35; stroke-width: 1.3; stroke-linecap: round; pointer-events: none }
.legend { display: flex; flex-wrap: wrap; gap: 2px 16px; list-style: none; margin: 6px 0; padding: 0; font-size: 13px }
.legend i { display: inline-block; width: 16px; height: 3px; margin-right: 6px; vertical-align: middle }
.legend .shade { height: 12px; outline: 1px solid #aab3bd }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums } .wide { overflow-x: auto; font-size: 13px }
th, td { padding: 4px 0 4px 12px; border-bottom: 1px solid #e6eaee; text-align: right }
tr > :first-child { text-align: left; padding-left: 0 }
.passed { color: #00704f } .failed { color: #b3261e }`)

/** One page that loads nothing and runs no script. */
export function reportPage(result: Result, comparisons: Comparisons, dataset: Dataset): string {
  const { collection } = dataset
  const runs = [result, ...comparisons.runs.filter(run => run !== result)]
  return html`${pageTop(result, runs, dataset)}
<div class="grid">
${zoneMap(result, dataset)}
<section><h3>Figures</h3><table>${figuresOf(result).map(
    ([name, value]) =>
      html`<tr>
        <td>${name}</td>
        <td>${value}</td>
      </tr>`
  )}</table></section>
${plot({
  title: 'Hit rate in this run',
  note: 'Features answered from a cache, over features answered, as a moving average.',
  unit: '%',
  ceiling: 100,
  lines: [{ label: result.scenario, points: hitRate(result) }]
})}
${plot({
  title: 'Load in this run',
  note: 'Routing is not counted.',
  unit: 'part-queries a second',
  lines: [
    { label: 'busiest peer', points: peakLoad(result) },
    { label: 'mean', points: moving(result, ({ meanLoad }) => [meanLoad, 1]) }
  ]
})}
</div>
<h2>The paper's five plots</h2>
<p>${comparisons.runs.length} runs of ${Math.round(comparisons.durationMs / 60_000)} simulated minutes on the virtual network, with
${comparisons.runs[0].peers} peers that join during the first half. Lines are moving averages.</p>
<div class="grid">${paperPlots(comparisons)}</div>
<h2>All runs</h2>
<div class="wide"><table>
<tr><th>Command<th>Queries<th>Wrong<th>Hit rate<th>Back-end queries<th>Hops<th>Peak load<th>Mean load
${runs.map(
  run =>
    html`<tr>
      <td>${command(run.replay)}</td>
      <td>${run.queries}</td>
      <td>${run.wrongAnswers}</td>
      <td>${percent(run.hitRate)}</td>
      <td>${run.backendQueries}</td>
      <td>${run.meanHops.toFixed(2)}</td>
      <td>${run.maxLoad}</td>
      <td>${run.meanLoad.toFixed(1)}</td>
    </tr>`
)}
</table></div>
<footer>${collection.attribution ?? ''}</footer>
</html>
`.text
}

/** Lines break between flags, not at their dashes. */
function command(text: string): Html {
  return html`<code
    >${text.split(/ (?=--)/).map((part, place) => html`${place === 0 ? '' : ' '}<span>${part}</span>`)}</code
  >`
}

export function pageTop(result: Result, runs: Result[], { collection, records }: Dataset): Html {
  return html`<!doctype html>
    <html lang="en">
      <meta charset="utf-8" />
      <meta name="viewport" content="width=device-width, initial-scale=1" />
      <meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'" />
      <title>DiSCO simulation: ${result.scenario} on ${collection.title}</title>
      <style>
        ${STYLE}
      </style>
      <h1>DiSCO simulation: ${result.scenario}</h1>
      <p>
        ${collection.title}, ${records.length.toLocaleString('en')} features · ${result.network} network ·
        ${command(result.replay)}
      </p>
      ${verdict(runs)}
    </html>`
}

function verdict(runs: Result[]): Html[] {
  const failed = runs.filter(({ passed }) => !passed)
  if (failed.length === 0)
    return [html`<p class="passed">Every answer agreed with a scan of all the data, and every invariant held.</p>`]
  return failed.map(
    ({ replay, violations }) =>
      html`<div class="failed">
        <b>Failed:</b> ${command(replay)}
        <ul>
          ${violations.slice(0, 5).map(({ checker, seconds, message }) => html`<li>${checker}, at ${seconds} s: ${message}</li>`)}
        </ul>
      </div>`
  )
}

function paperPlots({ durationMs, patterns, capacities, mixSplits, hotspotSplits, routings }: Comparisons): Html[] {
  const draw = (title: string, note: string, unit: string, variants: Variant[], pointsOf: typeof hitRate): Html =>
    plot({
      title,
      note: variants.length > 0 ? note : 'The data has no streets to drive along.',
      unit,
      ceiling: unit === '%' ? 100 : undefined,
      markSeconds: variants.length > 0 ? durationMs / 2000 : undefined,
      lines: variants.map(({ label, result }) => ({ label, points: pointsOf(result) }))
    })
  const load = 'Part-queries that the busiest peer answers, for each split scheme.'
  return [
    draw(
      'Hit rate by client pattern',
      'Features answered from a cache, over features answered.',
      '%',
      patterns,
      hitRate
    ),
    draw('Hit rate by cache capacity', 'The hotspot pattern.', '%', capacities, hitRate),
    draw('Peak load, mix', load, 'part-queries a second', mixSplits, peakLoad),
    draw('Peak load, hotspot', load, 'part-queries a second', hotspotSplits, peakLoad),
    draw(
      'Hops',
      `Forwards from the entry peer to an owner, in the ${routings[0].result.scenario} pattern.`,
      'hops',
      routings,
      result => moving(result, ({ hops, parts }) => [hops, parts])
    )
  ]
}

function hitRate(result: Result): Line['points'] {
  return moving(result, ({ cachedFeatures, features }) => [100 * cachedFeatures, features])
}

function peakLoad(result: Result): Line['points'] {
  return moving(result, ({ maxLoad }) => [maxLoad, 1])
}

/** A ratio of two sums over the latest samples. There is no point where the second sum is zero. */
function moving({ series }: Result, termsOf: (sample: Sample) => [number, number]): Line['points'] {
  return series.flatMap(({ seconds }, place): Line['points'] => {
    const terms = series.slice(Math.max(0, place + 1 - WINDOW_SAMPLES), place + 1).map(termsOf)
    const [part, whole] = [0, 1].map(side => terms.reduce((sum, term) => sum + term[side], 0))
    return whole === 0 ? [] : [[seconds, part / whole]]
  })
}
