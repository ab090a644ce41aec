import { UNTRACKED } from '../../model/change/change.js'
import { type FeatureId, compareIds } from '../../model/feature/feature.js'
import { cellsOf } from '../../model/grid/cells.js'
import { Grid } from '../../model/grid/grid.js'
import { DEFAULT_BOUNDS, isSettled } from '../../model/query/freshness.js'
import type { Answer } from '../../model/query/source.js'
import type { Joined } from '../engine/cluster.js'
import { describeQuestion } from '../workload/questions.js'
import type { Outcome } from '../workload/traffic.js'
import type { Checker, CheckerContext } from './checker.js'
import { type States, stateFault, statesSince } from './history.js'

/** How long an origin may take to find that a collection is tracked again. */
const NOTICE_TRACKING_MS = 5000

/**
 * Invariants 1 and 5, on data that changes. Every feature is shown in a state that it has had within the answer's
 * stated age, and unless the answer says that it is stale, within the query's bound and after the write that the query
 * follows.
 */
export const freshAnswersChecker: Checker = {
  name: 'answers',
  afterQuery(outcome, context) {
    const { question, entry, answer } = outcome
    const fault = answer && answerFault(outcome, answer, context)
    if (answer === undefined || fault === undefined) return []
    const claim = `${Math.round(answer.ageMs)} ms old${answer.isStale ? ', stale' : ''}`
    return [`${entry.name} answered ${describeQuestion(question)} wrongly (${claim}): ${fault}`]
  }
}

function answerFault({ question, askedAtMs }: Outcome, answer: Answer, context: CheckerContext): string | undefined {
  const { database, settings } = context.cluster
  const { box, type, limit, freshness = {}, afterWrite = UNTRACKED } = question
  const { records, more, isStale } = answer
  if (isStale && Object.keys(freshness).length > 0)
    return 'a query that sets its own bound must fail rather than be stale'
  const statedMs = context.clock.now() - answer.ageMs
  const wasUntracked = database.untrackedUntilMs + NOTICE_TRACKING_MS >= statedMs
  const { maxStalenessMs, revalidateAfterMs } = { ...DEFAULT_BOUNDS, ...settings }
  const boundMs = freshness.maxAgeMs ?? (wasUntracked ? revalidateAfterMs : maxStalenessMs)
  const since = isStale
    ? { atMs: statedMs, position: UNTRACKED }
    : { atMs: Math.max(statedMs, askedAtMs - boundMs), position: afterWrite }
  const states = statesSince(context, since, box, type)

  if (more ? records.length !== limit : records.length > limit)
    return `it says more=${more} of a page of ${records.length}`
  if (more && records.some(({ id }, i) => i > 0 && compareIds(records[i - 1].id, id) > 0))
    return 'the page is not in id order'
  // Only the change log can bring cells that were read at different times to one position. Without it, a feature that
  // moved between two reads may be in neither cell, or in both.
  const mayBeTorn = ({ hasChanged }: States): boolean => hasChanged && (isStale || wasUntracked)
  const isPastPage = (id: FeatureId): boolean => more && compareIds(id, records[limit - 1].id) > 0
  const fault = stateFault(records, states, (id, own) => isPastPage(id) || mayBeTorn(own))
  if (fault !== undefined) return fault

  const rest = [...states].filter(([id]) => isPastPage(id)).map(([, own]) => own)
  const least = records.length + rest.filter(own => !own.wasOutside && !mayBeTorn(own)).length
  const countedTwice = more
    ? [...states.values()].filter(mayBeTorn).reduce((sum, { matching }) => sum + matching.length - 1, 0)
    : 0
  const most = records.length + rest.length + countedTwice
  if (more && most === records.length) return 'it promises more, and there has been no more in that time'
  const { matched = least } = answer
  return matched < least || matched > most ? `it counts ${matched} matches, not ${least} to ${most}` : undefined
}

/** Invariant 2: a cached cell is complete, and as fresh as its watermark says. Each call checks one peer, in turn. */
export function cellsChecker(): Checker {
  let calls = 0
  return {
    name: 'cells',
    always(context) {
      const { serving } = context.cluster
      return serving.length === 0 ? [] : cellFaults(serving[calls++ % serving.length], context)
    }
  }
}

export function cellFaults({ name, node }: Joined, context: CheckerContext): string[] {
  const grid = new Grid(context.dataset.collection.gridLevel)
  return node.cache.getDesc().flatMap(({ collection, groups }) =>
    cellsOf(groups).flatMap(([key, types]) =>
      (types === 'all' ? [null] : types).flatMap(type => {
        const { records, watermark } = node.cache.read({
          collection,
          groups: [{ types: type === null ? 'all' : [type], cells: [key] }]
        })
        const states = statesSince(
          context,
          { atMs: watermark.asOfMs, position: watermark.position },
          grid.box(key),
          type
        )
        const fault = stateFault(records, states, (_, { hasChanged }) => hasChanged && !isSettled(watermark))
        return fault === undefined
          ? []
          : [
              `${name} holds cell ${key} of ${type ?? 'all types'} wrongly, as of ` +
                `position ${watermark.position}: ${fault}`
            ]
      })
    )
  )
}
