import type { Push } from './push.js'

/** What waits for one watch, one connection or the whole peer. Each level adds to the level above it. */
export class QueueSize {
  events = 0
  /** The bytes of pushes that have a deadline. */
  queuedBytes = 0
  /** The bytes of pushes that have none: first members, replays and events such as `ready`. */
  backlogBytes = 0

  constructor(private readonly parent?: QueueSize) {}

  count(push: Push, sign: 1 | -1): void {
    this.events += sign
    if (push.cause === undefined) this.backlogBytes += sign * push.bytes
    else this.queuedBytes += sign * push.bytes
    this.parent?.count(push, sign)
  }
}
