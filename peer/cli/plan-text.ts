import { type Box, boxUnion } from '../../model/geometry/box.js'
import type { Plan } from '../../model/query/plan.js'

/** A plan as `disco query --explain` prints it. */
export function planText({ choice, reason, cellDegrees, parts }: Plan): string {
  const cells = (boxes: Box[]): string =>
    boxes.length === 0
      ? 'none'
      : `${boxes.length} ${boxes.length === 1 ? 'cell' : 'cells'} of ${cellDegrees}° ` +
        `in ${boxes.reduce((a, b) => boxUnion(a, b)).join(',')}`
  const lines = parts.flatMap(part => [
    `  peer ${part.peer}, ${part.hops} ${part.hops === 1 ? 'hop' : 'hops'}`,
    ...(parts.length > 1 ? [`    ${part.choice}: ${part.reason}`] : []),
    `    probe      ${cells(part.probe)}`,
    `    remainder  ${cells(part.remainder)}`,
    ...(part.fetchedTypes.length === 0
      ? []
      : [`    fetched    ${part.fetchedTypes === 'all' ? 'all types' : part.fetchedTypes.join(', ')}`])
  ])
  return `${[`${choice}: ${reason}`, ...lines].join('\n')}\n`
}
