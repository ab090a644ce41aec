import type { FeatureChange } from '../../../model/change/change.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Box } from '../../../model/geometry/box.js'
import { BoxIndex } from '../../../model/geometry/box-index.js'
import type { Rule } from '../rule.js'
import { type Field, valuesOf } from './keys.js'

/**
 * One collection's rules, indexed by region or by key. A change visits only the rules near it, those with one of its
 * keys, and those that have neither a region nor keys.
 */
export class RuleIndex<Item extends { rule: Rule }> {
  private readonly byRegion = new BoxIndex<Item>()
  private readonly unindexed = new Set<Item>()
  private readonly byKey = new Map<Field, Map<string, Set<Item>>>()

  add(item: Item): void {
    const { keys, region } = item.rule
    if (keys === undefined && region !== null) this.byRegion.add(item, region)
    if (keys === undefined && region === null) this.unindexed.add(item)
    for (const { field, value } of keys ?? []) {
      const values = this.byKey.get(field) ?? new Map<string, Set<Item>>()
      this.byKey.set(field, values.set(value, (values.get(value) ?? new Set<Item>()).add(item)))
    }
  }

  delete(item: Item): void {
    this.byRegion.delete(item)
    this.unindexed.delete(item)
    for (const { field, value } of item.rule.keys ?? []) {
      const values = this.byKey.get(field)
      values?.get(value)?.delete(item)
      if (values?.get(value)?.size === 0) values.delete(value)
      if (values?.size === 0) this.byKey.delete(field)
    }
  }

  /** Visits every rule that the change's `before` or `after` may match, some more than once. */
  visit({ before, after }: FeatureChange, action: (item: Item) => void): void {
    const from = before?.envelope ?? null
    const to = after?.envelope ?? null
    if (from !== null && !isSameBox(from, to)) this.byRegion.visit(from, action)
    if (to !== null) this.byRegion.visit(to, action)
    this.unindexed.forEach(action)
    if (before !== null) this.visitKeys(before, action)
    if (after !== null) this.visitKeys(after, action)
  }

  private visitKeys(record: FeatureRecord, action: (item: Item) => void): void {
    for (const [field, items] of this.byKey)
      for (const value of valuesOf(record, field)) items.get(value)?.forEach(action)
  }
}

function isSameBox(a: Box, b: Box | null): boolean {
  return b !== null && a[0] === b[0] && a[1] === b[1] && a[2] === b[2] && a[3] === b[3]
}
