import { OVERLOAD, type Trial } from '../engine/result.js'
import { percent } from './figures.js'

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

function groups(trials: readonly Trial[], keyOf: (trial: Trial) => string): Array<[string, Trial[]]> {
  return [...new Set(trials.map(keyOf))].map(key => [key, trials.filter(trial => keyOf(trial) === key)])
}
