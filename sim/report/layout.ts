/** What every report page has in common: the style sheet, the heading and the verdict. */
import type { Result } from '../engine/result.js'
import type { Dataset } from '../workload/data/dataset.js'
import { Html, markup } from './html.js'

const VIOLATIONS_SHOWN = 5

const STYLE = new Html(`
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2733; background: #fff }
body { max-width: 1120px; margin: 0 auto; padding: 24px 20px }
h1 { margin: 0; font-size: 26px } h2 { margin: 40px 0 4px; font-size: 20px } h3 { margin: 0 0 6px; font-size: 15px }
p { margin: 4px 0 16px } code { font-size: 13px; overflow-wrap: anywhere } code span { display: inline-block }
.grid { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)) }
.grid { gap: 28px 40px; margin-top: 20px }
figure { margin: 0 } figcaption, footer { color: #56616d; font-size: 13px } footer { margin-top: 32px }
svg { display: block; width: 100% } svg text { font-size: 12px; fill: #56616d }
polyline { fill: none; stroke-width: 2; stroke-linejoin: round } .rule { stroke: #dde2e8 } .phase { fill: #f4f6f8 }
.zone { stroke: #34495e; stroke-width: .8 } .zone:hover { fill: #fff }
.dots { stroke: #1c2733; opacity: .35; stroke-width: 1.3; stroke-linecap: round; pointer-events: none }
.legend { display: flex; flex-wrap: wrap; gap: 2px 16px; list-style: none; margin: 6px 0; padding: 0; font-size: 13px }
.legend i { display: inline-block; width: 16px; height: 3px; margin-right: 6px; vertical-align: middle }
.legend .shade { height: 12px; outline: 1px solid #aab3bd }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
.wide { overflow-x: auto; font-size: 13px }
th, td { padding: 4px 0 4px 12px; border-bottom: 1px solid #e6eaee; text-align: right }
tr > :first-child { text-align: left; padding-left: 0 }
.passed { color: #00704f } .failed { color: #b3261e }`)

/** A whole page, which loads nothing and runs no script. The verdict covers all of `runs`. */
export function layout(result: Result, runs: Result[], { collection, records }: Dataset, body: Html): string {
  return markup`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>DiSCO simulation: ${result.scenario} on ${collection.title}</title>
<style>${STYLE}</style>
<h1>DiSCO simulation: ${result.scenario}</h1>
<p>${collection.title}, ${records.length.toLocaleString('en')} features · ${result.network} network ·
${commandLine(result.replay)}</p>
${verdict(runs)}
${body}
</html>
`.text
}

/** Each flag is a span of its own, so that lines break between flags and not at their dashes. */
export function commandLine(text: string): Html {
  const parts = text.split(/ (?=--)/).map((part, index) => markup`${index === 0 ? '' : ' '}<span>${part}</span>`)
  return markup`<code>${parts}</code>`
}

function verdict(runs: Result[]): Html[] {
  const failed = runs.filter(({ passed }) => !passed)
  if (failed.length === 0)
    return [markup`<p class="passed">Every answer agreed with a scan of all the data, and every invariant held.</p>`]
  return failed.map(({ replay, violations }) => {
    const items = violations
      .slice(0, VIOLATIONS_SHOWN)
      .map(({ checker, seconds, message }) => markup`<li>${checker}, at ${seconds} s: ${message}</li>`)
    return markup`<div class="failed"><b>Failed:</b> ${commandLine(replay)}<ul>${items}</ul></div>`
  })
}
