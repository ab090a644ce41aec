// Takes figures in rounds, and prints them beside their targets. A missed target or a failed check sets the exit code.
import { median } from '../support/load.js'

/** Runs each in turn, round after round, so that a slow spell of the machine affects all alike. Gives the medians. */
export async function inTurn(rounds, runs) {
  const results = runs.map(() => [])
  for (let round = 0; round < rounds; round++) for (const [i, run] of runs.entries()) results[i].push(await run())
  return results.map(rounds =>
    Object.fromEntries(Object.keys(rounds[0]).map(field => [field, median(rounds.map(result => result[field]))]))
  )
}

/** Runs the cases that `only` names, or all. One that fails is reported, and the others still run. */
export async function forEachCase(cases, only, run) {
  for (const [name, each] of Object.entries(cases)) {
    if (only !== undefined && !only.includes(name)) continue
    try {
      await run(name, each)
    } catch (error) {
      process.exitCode = 1
      print(name, 'FAILED', error.message.slice(0, 1000))
    }
  }
}

export function print(name, figure, baseline = '', target) {
  if (target?.isMet === false) process.exitCode = 1
  const verdict = target === undefined ? '' : `target ${target.text}: ${target.isMet ? 'met' : 'MISSED'}`
  console.log(`  ${name.padEnd(30)}${figure.padStart(10)}   ${baseline.padEnd(58)}  ${verdict}`.trimEnd())
}

export const whole = number => Math.round(number).toLocaleString('en')
export const rate = ({ perSecond }) => `${whole(perSecond)}/s`
export const times = ratio => `${ratio.toFixed(2)}×`
export const milliseconds = ms => `${ms < 100 ? ms.toFixed(1) : whole(ms)} ms`
export const size = bytes => (bytes < 1e6 ? `${(bytes / 1e3).toFixed(1)} KB` : `${(bytes / 1e6).toFixed(1)} MB`)
export const atLeast = (ratio, least) => ({ text: `${least}×`, isMet: ratio >= least })
export const atMost = (value, most, unit) => ({ text: `at most ${most}${unit}`, isMet: value <= most })
