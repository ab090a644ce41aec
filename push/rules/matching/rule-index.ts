import type { FeatureChange } from '../../../model/change/change.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Box } from '../../../model/geometry/box.js'
import { BoxIndex } from '../../../model/geometry/box-index.js'
import type { Rule } from '../rule.js'
import { type Facet, valuesOf } from './keys.js'

/** One collection's rules, by place or by key. A change costs the rules near it, and those that have neither. */
export class RuleIndex<Item extends { rule: Rule }> {
  private readonly placed = new BoxIndex<Item>()
  private readonly unbounded = new Set<Item>()
  private readonly facets = new Map<Facet, Map<string, Set<Item>>>()

  add(item: Item): void {
    const { keys, region } = item.rule
    if (keys === undefined && region !== null) this.placed.add(item, region)
    if (keys === undefined && region === null) this.unbounded.add(item)
    for (const { facet, value } of keys ?? []) {
      const values = this.facets.get(facet) ?? new Map<string, Set<Item>>()
      this.facets.set(facet, values.set(value, (values.get(value) ?? new Set<Item>()).add(item)))
    }
  }

  delete(item: Item): void {
    this.placed.delete(item)
    this.unbounded.delete(item)
    for (const { facet, value } of item.rule.keys ?? []) {
      const values = this.facets.get(facet)
      values?.get(value)?.delete(item)
      if (values?.get(value)?.size === 0) values.delete(value)
      if (values?.size === 0) this.facets.delete(facet)
    }
  }

  /** Visits every rule that either side of the change may match, some more than once. */
  visit({ before, after }: FeatureChange, action: (item: Item) => void): void {
    const from = before?.envelope ?? null
    const to = after?.envelope ?? null
    if (from !== null && !isSameBox(from, to)) this.placed.visit(from, action)
    if (to !== null) this.placed.visit(to, action)
    this.unbounded.forEach(action)
    if (before !== null) this.visitKeys(before, action)
    if (after !== null) this.visitKeys(after, action)
  }

  private visitKeys(record: FeatureRecord, action: (item: Item) => void): void {
    for (const [facet, items] of this.facets)
      for (const value of valuesOf(record, facet)) items.get(value)?.forEach(action)
  }
}

function isSameBox(a: Box, b: Box | null): boolean {
  return b !== null && a[0] === b[0] && a[1] === b[1] && a[2] === b[2] && a[3] === b[3]
}
