import type { FeatureChange, Position } from '../../../model/change/change.js'
import type { FeatureId } from '../../../model/feature/feature.js'
import type { Cause } from '../../delivery/push.js'

/** A change while it is being matched, with what its pushes share. */
export class MatchedChange {
  private shared?: Cause
  private copy?: Uint8Array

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

  /** It holds no record, so a waiting push keeps no page of the log in memory. */
  get cause(): Cause {
    const { collection, id, position } = this.change
    return (this.shared ??= { collection, id, position, seenMs: this.seenMs, clients: 0 })
  }

  /** The feature after the change: a copy, for the same reason. */
  get json(): Uint8Array {
    return (this.copy ??= new Uint8Array(this.change.after!.json))
  }
}
