import { UNIT_MS } from '../../runtime/durations.js'
import type { Sample } from '../engine/metrics.js'
import type { Result } from '../engine/result.js'
import type { Dataset } from '../workload/data/dataset.js'
import type { Comparisons, Variant } from './comparisons.js'
import { figuresOf, percent } from './figures.js'
import { Html, markup, tableRow, wideTable } from './html.js'
import { commandLine, layout } from './layout.js'
import { type Line, plot } from './plot.js'
import { zoneMap } from './zone-map.js'

/** The paper averages over 1500 s of its six hours, which is five of a run's 72 samples. */
const WINDOW_SAMPLES = 5

/** The report of a run: its zones and figures, and then the DiSCO paper's five plots. */
export function reportPage(result: Result, comparisons: Comparisons, dataset: Dataset): string {
  const runs = [result, ...comparisons.runs.filter(run => run !== result)]
  const body = markup`<div class="grid">
${zoneMap(result, dataset)}
<section><h3>Figures</h3><table>${figuresOf(result).map(row => tableRow(row))}</table></section>
${runPlots(result)}
</div>
<h2>The paper's five plots</h2>
<p>${comparisons.runs.length} runs of ${Math.round(comparisons.durationMs / UNIT_MS.m)} simulated minutes on the virtual
network, with ${comparisons.runs[0].peers} peers that join during the first half. Lines are moving averages.</p>
<div class="grid">${paperPlots(comparisons)}</div>
<h2>All runs</h2>
${runsTable(runs)}
<footer>${dataset.collection.attribution ?? ''}</footer>`
  return layout(result, runs, dataset, body)
}

function runsTable(runs: Result[]): Html {
  return wideTable([
    ['Command', 'Queries', 'Wrong', 'Hit rate', 'Back-end queries', 'Hops', 'Peak load', 'Mean load'],
    ...runs.map(run => [
      commandLine(run.replay),
      run.queries,
      run.wrongAnswers,
      percent(run.hitRate),
      run.backendQueries,
      run.meanHops.toFixed(2),
      run.maxLoad,
      run.meanLoad.toFixed(1)
    ])
  ])
}

function runPlots(result: Result): Html[] {
  return [
    plot({
      title: 'Hit rate in this run',
      note: 'Features answered from a cache, over features answered, as a moving average.',
      unit: '%',
      ceiling: 100,
      lines: [{ label: result.scenario, points: hitRate(result) }]
    }),
    plot({
      title: 'Load in this run',
      note: 'Routing is not counted.',
      unit: 'part-queries a second',
      lines: [
        { label: 'busiest peer', points: peakLoad(result) },
        { label: 'mean', points: movingAverage(result, ({ meanLoad }) => [meanLoad, 1]) }
      ]
    })
  ]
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
      result => movingAverage(result, ({ hops, parts }) => [hops, parts])
    )
  ]
}

function hitRate(result: Result): Line['points'] {
  return movingAverage(result, ({ cachedFeatures, features }) => [100 * cachedFeatures, features])
}

function peakLoad(result: Result): Line['points'] {
  return movingAverage(result, ({ maxLoad }) => [maxLoad, 1])
}

/** A ratio of two sums over the latest samples. There is no point where the second sum is zero. */
function movingAverage({ series }: Result, termsOf: (sample: Sample) => [number, number]): Line['points'] {
  return series.flatMap(({ seconds }, index): Line['points'] => {
    const terms = series.slice(Math.max(0, index + 1 - WINDOW_SAMPLES), index + 1).map(termsOf)
    const [part, whole] = [0, 1].map(side => terms.reduce((sum, term) => sum + term[side], 0))
    return whole === 0 ? [] : [[seconds, part / whole]]
  })
}
