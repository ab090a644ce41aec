import type { Result } from './result.js'

export function percent (share: number): string {
  return `${(100 * share).toFixed(1)}%`
}

function figure (value: number): string {
  return value.toLocaleString('en', { maximumFractionDigits: 2 })
}

/** A result as people read it, on the terminal and in the report. */
export function figuresOf (result: Result): Array<[name: string, value: string]> {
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
    ...Object.entries(result.details).map(([name, value]): [string, number] => [name.replace(/[A-Z]/g, ' $&').toLowerCase(), value])
  ]
  if (leftOut.length > 0) rows.push(['left out', leftOut.join(', ')])
  return rows.map(([name, value]) => [name, typeof value === 'number' ? figure(value) : value])
}
