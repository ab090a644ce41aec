import { UNIT_BYTES } from '../../runtime/sizes.js'
import type { Result } from '../engine/result.js'

export function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`
}

/** Replaces control characters: names and ids come from the data, and must not send escape codes to the terminal. */
export function printable(text: string): string {
  return text.replace(/(?!\n)\p{Cc}/gu, '?')
}

function figure(value: number): string {
  return value.toLocaleString('en', { maximumFractionDigits: 2 })
}

/** A result as people read it, on the terminal and in the report. */
export function figuresOf(result: Result): Array<[name: string, value: string]> {
  const { maxLoad, meanLoad, leftOut } = result
  const rows: Array<[string, string | number]> = [
    ['peers', result.peers],
    ['simulated seconds', Math.round(result.seconds)],
    ['queries', result.queries],
    ['wrong answers', result.wrongAnswers],
    ['failed queries', result.failedQueries],
    ['hit rate', percent(result.hitRate)],
    ['back-end queries', result.backendQueries],
    ['mean hops', result.meanHops],
    ['peak load', meanLoad === 0 ? maxLoad : `${figure(maxLoad)} (${figure(maxLoad / meanLoad)} × mean)`],
    ['mean load', meanLoad],
    ['moves', result.moves],
    ['takeovers', result.takeovers],
    ...Object.entries(result.details).map(([name, value]): [string, number] => [
      name.replace(/[A-Z]/g, ' $&').toLowerCase(),
      value
    ])
  ]
  if (leftOut.length > 0) rows.push(['left out', leftOut.join(', ')])
  return rows.map(([name, value]) => [name, typeof value === 'number' ? figure(value) : value])
}

/** A heading, and a row for each scheme. */
export function schemeRowsOf({ schemes }: Result): string[][] {
  return [
    ['scheme', 'KB a second', 'mean response ms', 'p95 response ms', 'back-end queries'],
    ...schemes.map(({ name, bytesPerSecond, meanResponseMs, p95ResponseMs, backendQueries }) => [
      name,
      (bytesPerSecond / UNIT_BYTES.KB).toFixed(1),
      meanResponseMs.toFixed(1),
      p95ResponseMs.toFixed(0),
      figure(backendQueries)
    ])
  ]
}
