import { piecesOf } from '../geometry/pieces.js'
import { type Expression, type Operand, needsMatrix } from './expression.js'

/** A DE-9IM matrix can take a millisecond for the smallest of features. */
const MATRIX_WEIGHT = 1000
const NEAR_WEIGHT = 4
const VERTICES_PER_WEIGHT = 8

type Node = Expression | Operand

/** Whether the filter looks at the feature's geometry. */
export function usesGeometry(node: Node): boolean {
  return ('op' in node ? node.op === 'near' : node.kind === 'geometry') || childrenOf(node).some(usesGeometry)
}

/** Roughly the most that the filter costs for each byte of a feature, where one plain test costs 1. */
export function weightOf(node: Node): number {
  let weight = ownWeightOf(node)
  for (const child of childrenOf(node)) weight += weightOf(child)
  return weight
}

function ownWeightOf(node: Node): number {
  if ('op' in node) {
    if (node.op === 'spatial' && needsMatrix(node.relation)) return MATRIX_WEIGHT
    return node.op === 'near' ? NEAR_WEIGHT : 1
  }
  if (node.kind === 'shape')
    return piecesOf(node.geometry).paths.reduce((sum, path) => sum + path.length, 0) / VERTICES_PER_WEIGHT
  if (node.kind === 'literal') return typeof node.value === 'string' ? node.value.length >> 5 : 0
  return 1
}

function childrenOf(node: Node): readonly Node[] {
  if ('op' in node) {
    switch (node.op) {
      case 'and':
      case 'or':
        return node.args
      case 'like':
        return [node.value, node.pattern]
      case 'between':
        return [node.value, node.low, node.high]
      case 'in':
        return [node.value, ...node.list]
      case 'isNull':
        return [node.value]
    }
  } else if (node.kind === 'literal' || node.kind === 'property') return []
  else if (node.kind === 'condition') return [node.condition]
  else if (node.kind === 'interval') return [node.start, node.end].filter(end => end !== null)
  return 'left' in node ? [node.left, node.right] : 'arg' in node ? [node.arg] : []
}
