import type { FeatureChange, Position } from '../../../model/change/change.js'
import type { FeatureId } from '../../../model/feature/feature.js'
import type { Cause } from '../../delivery/push.js'

/** A change while it is matched against rules. What its pushes share is made once, on first use. */
export class MatchedChange {
  private sharedCause?: Cause
  private jsonCopy?: Uint8Array

  constructor(
    readonly change: FeatureChange,
    private readonly seenMs: number
  ) {}

  get id(): FeatureId {
    return this.change.id
  }

  get position(): Position {
    return this.change.position
  }

  /** A cause refers to no record, so a waiting push does not keep a whole page of the log in memory. */
  get cause(): Cause {
    const { collection, id, position } = this.change
    return (this.sharedCause ??= { collection, id, position, seenMs: this.seenMs, watchCount: 0 })
  }

  /** The feature's GeoJSON after the change. It is a copy, so that it does not keep the log's page in memory. */
  get json(): Uint8Array {
    return (this.jsonCopy ??= new Uint8Array(this.change.after!.json))
  }
}
