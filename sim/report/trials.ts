import type { PUSH_STRATEGIES, SCHEDULER_NAMES } from '../../peer/defaults.js'
import { percent } from './figures.js'

export const OVERLOAD = 'overload'

/** One point of the push scenario. */
export interface Trial {
  /** One of the paper's sets, or `overload`. */
  experiment: string
  /** The number of clients; in overload, the load offered over what the link carries. */
  level: number
  strategy: (typeof PUSH_STRATEGIES)[number]
  scheduler: (typeof SCHEDULER_NAMES)[number]
  /** Pairs of a change and a rule that it concerns. */
  pushes: number
  /** The share of them whose subscriber had the change, or a later one, within the rule's deadline from the commit. */
  onTime: number
  medianDelayMs: number
  superseded: number
  handoutsTaken: number
  backstops: number
}

export interface Experiment {
  title: string
  /** What the levels are. */
  across: string
  variants: Array<{ label: string; trials: Trial[] }>
}

export function experimentsOf(trials: readonly Trial[]): Experiment[] {
  return groups(trials, ({ experiment }) => experiment).map(([name, own]) => ({
    title: name === OVERLOAD ? 'Overload, mixed deadlines' : name,
    across: name === OVERLOAD ? 'load' : 'clients',
    variants: groups(own, ({ strategy, scheduler }) =>
      name === OVERLOAD ? scheduler : `${strategy} ${scheduler}`
    ).map(([label, trials]) => ({ label, trials }))
  }))
}

/** A heading, and a row of on-time shares for each level. */
export function trialRowsOf({ across, variants }: Experiment): string[][] {
  return [
    [across, 'pushes', ...variants.map(({ label }) => label)],
    ...variants[0].trials.map(({ level, pushes }, step) => [
      String(level),
      String(pushes),
      ...variants.map(({ trials }) => ((trials[step]?.pushes ?? 0) === 0 ? '-' : percent(trials[step].onTime)))
    ])
  ]
}

/** For the terminal. */
export function trialLines(trials: readonly Trial[]): string[] {
  return experimentsOf(trials).flatMap(experiment => {
    const rows = trialRowsOf(experiment)
    const widths = rows[0].map((_, column) => Math.max(...rows.map(row => row[column].length)))
    return [
      '',
      `${experiment.title}: pushes on time`,
      ...rows.map(row => row.map((cell, column) => cell.padStart(widths[column] + 2)).join(''))
    ]
  })
}

function groups(trials: readonly Trial[], keyOf: (trial: Trial) => string): Array<[string, Trial[]]> {
  return [...new Set(trials.map(keyOf))].map(key => [key, trials.filter(trial => keyOf(trial) === key)])
}
