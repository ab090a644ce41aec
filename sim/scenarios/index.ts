import { DiscoError } from '../../runtime/errors.js'
import { churn } from './churn.js'
import { crowd } from './crowd.js'
import { form } from './form.js'
import { paperScenarios } from './paper.js'
import { push } from './push.js'
import type { Scenario } from './scenario.js'
import { updates } from './updates.js'
import { watches } from './watches.js'
import { writes } from './writes.js'

export const scenarios: readonly Scenario[] = [...paperScenarios, churn, crowd, form, writes, updates, watches, push]

export function scenarioNamed(name: string): Scenario {
  const scenario = scenarios.find(scenario => scenario.name === name)
  if (scenario !== undefined) return scenario
  throw new DiscoError(
    'invalid',
    `There is no scenario "${name}". Choose from: ${scenarios.map(({ name }) => name).join(', ')}.`
  )
}
