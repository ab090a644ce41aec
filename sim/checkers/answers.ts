import type { FeatureId } from '../../model/feature/feature.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import type { Answer } from '../../model/query/source.js'
import { describeQuestion } from '../workload/questions.js'
import type { Checker } from './checker.js'

/** Invariant 1: an answer holds exactly the features that a scan of all the data finds, each once. */
export const answersChecker: Checker = {
  name: 'answers',
  afterQuery({ question, entry, answer }, { dataset }) {
    if (answer === undefined) return []
    const fault = difference(answer, dataset.bruteForce.matches(question.box, question.type), question.limit)
    return fault === undefined ? [] : [`${entry.name} answered ${describeQuestion(question)} wrongly: ${fault}`]
  }
}

function difference(answer: Answer, matches: FeatureRecord[], limit: number): string | undefined {
  const page = matches.slice(0, limit)
  const unseen = new Map<FeatureId, FeatureRecord>()
  for (const record of page) unseen.set(record.id, record)
  for (const record of answer.records) {
    const original = unseen.get(record.id)
    if (original === undefined)
      return `feature ${record.id} ${page.some(({ id }) => id === record.id) ? 'comes twice' : 'does not belong'}`
    if (!hasSameBytes(record, original)) return `feature ${record.id} differs from the back end's`
    unseen.delete(record.id)
  }
  if (unseen.size > 0) return `${unseen.size} of ${page.length} features are missing, such as ${[...unseen.keys()][0]}`
  if (answer.more !== matches.length > limit) return `it says more=${answer.more} for ${matches.length} matches`
  if (answer.more && answer.records.some(({ id }, index) => id !== page[index].id)) return 'the page is not in id order'
  if ((answer.matched ?? matches.length) !== matches.length)
    return `it counts ${answer.matched} matches, not ${matches.length}`
  return undefined
}

function hasSameBytes(a: FeatureRecord, b: FeatureRecord): boolean {
  return Buffer.compare(a.json, b.json) === 0
}
