import type { FeatureId } from '../../../model/feature/feature.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { versionOf } from '../../../model/feature/version.js'
import type { Box } from '../../../model/geometry/box.js'
import { pointDistanceMeters } from '../../../model/geometry/sphere.js'

/** How many more anchors the peer has room for. */
export interface AnchorBudget {
  remaining: number
  onExhausted: () => void
}

/**
 * For a rule with a tolerance. A member's anchor is its envelope and version when it was last reported. A member
 * without an anchor counts as having moved.
 */
export class Anchors {
  private readonly byId = new Map<FeatureId, { envelope: Box | null; version: string }>()

  constructor(
    private readonly toleranceMeters: number,
    private readonly budget: AnchorBudget
  ) {}

  /** Whether a corner of the envelope is the tolerance or more from where it was. */
  hasMoved({ id, envelope: to }: FeatureRecord): boolean {
    const from = this.byId.get(id)?.envelope
    if (from == null || to === null) return from !== to
    return [0, 2].some(x =>
      [1, 3].some(y => pointDistanceMeters([from[x], from[y]], [to[x], to[y]]) >= this.toleranceMeters)
    )
  }

  versionOf(id: FeatureId): string | undefined {
    return this.byId.get(id)?.version
  }

  set(record: FeatureRecord): void {
    this.delete(record.id)
    if (this.budget.remaining === 0) return this.budget.onExhausted()
    this.budget.remaining--
    this.byId.set(record.id, { envelope: record.envelope, version: versionOf(record) })
  }

  delete(id: FeatureId): void {
    if (this.byId.delete(id)) this.budget.remaining++
  }

  clear(): void {
    this.budget.remaining += this.byId.size
    this.byId.clear()
  }
}
