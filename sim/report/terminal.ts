/** A result as plain text, for the terminal. */
import type { Result, Trial } from '../engine/result.js'
import { figuresOf, percent, printable, schemeRowsOf } from './figures.js'
import { experimentsOf, trialRowsOf } from './trials.js'

const VIOLATIONS_SHOWN = 8

export function resultTable(result: Result): string {
  const heading = `${result.scenario}, seed ${result.seed}, ${result.network} network: ${verdict(result)}`
  if (result.trials.length > 0) return [heading, ...trialLines(result.trials)].join('\n')
  const rows = figuresOf(result)
  const [width] = columnWidths(rows)
  const figures = rows.map(([name, value]) => `  ${name.padEnd(width)}  ${value}`)
  return [heading, ...figures, ...schemeLines(result)].join('\n')
}

/** The short form, for one of many seeds. */
export function resultLine(result: Result): string {
  const { seed, queries, wrongAnswers, failedQueries, hitRate, meanHops } = result
  return (
    `seed ${seed}: ${verdict(result)}, ${queries} queries, ${wrongAnswers} wrong, ${failedQueries} failed, ` +
    `hit rate ${percent(hitRate)}, ${meanHops.toFixed(2)} hops`
  )
}

export function faultLines({ violations, violationCounts }: Result): string[] {
  const counts = Object.entries(violationCounts).map(([checker, count]) => `${checker} ${count}`)
  const shown = violations
    .slice(0, VIOLATIONS_SHOWN)
    .map(({ checker, seconds, message }) => `  ${seconds} s, ${checker}: ${printable(message)}`)
  return [`Faults found: ${counts.join(', ')}`, ...shown]
}

export function trialLines(trials: readonly Trial[]): string[] {
  return experimentsOf(trials).flatMap(experiment => {
    const rows = trialRowsOf(experiment)
    const widths = columnWidths(rows)
    return [
      '',
      `${experiment.title}: pushes on time`,
      ...rows.map(row => row.map((cell, column) => cell.padStart(widths[column] + 2)).join(''))
    ]
  })
}

function schemeLines(result: Result): string[] {
  if (result.schemes.length === 0) return []
  const rows = schemeRowsOf(result)
  const widths = columnWidths(rows)
  const align = (cell: string, column: number): string =>
    column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column])
  return ['', ...rows.map(row => `  ${row.map(align).join('  ')}`)]
}

function verdict({ passed }: Result): string {
  return passed ? 'passed' : 'FAILED'
}

function columnWidths(rows: readonly string[][]): number[] {
  return rows[0].map((_, column) => Math.max(...rows.map(row => row[column].length)))
}
