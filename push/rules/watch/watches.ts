import { UNTRACKED } from '../../../model/change/change.js'
import { withinTime } from '../../../runtime/deadline.js'
import { messageOf } from '../../../runtime/errors.js'
import type { LimitCounter } from '../../../runtime/limit-counter.js'
import { Semaphore } from '../../../runtime/semaphore.js'
import { ConnectionQueue } from '../../delivery/connection-queue.js'
import { Dispatcher, type PushCounts } from '../../delivery/dispatcher.js'
import { PrecedenceLists } from '../../delivery/precedence-lists.js'
import type { Sink } from '../../delivery/push.js'
import { QueueSize } from '../../delivery/queue-size.js'
import { SCHEDULERS, type SchedulerName } from '../../delivery/schedulers.js'
import { WATCH_LIMITS, type WatchLimits } from '../limits.js'
import { RuleMatcher } from '../matching/rule-matcher.js'
import type { WatchContext, WatchEnvironment } from './context.js'
import { Subscriber } from './subscriber.js'
import type { SourceState } from './watch.js'

/** While there are subscribers, the peer makes sure this often that it still hears from the source. */
const HEARTBEAT_MS = 1000
/** A source that says nothing for this long counts as cut off. */
const SILENCE_MS = 5000
const HEARTBEATS_PER_PROGRESS = 10

export interface WatchSettings {
  /** The order in which waiting pushes are sent. `edf` by default. */
  scheduler?: SchedulerName
  /** Overrides some of `WATCH_LIMITS`. */
  watchLimits?: Partial<WatchLimits>
}

export interface WatchStatus extends PushCounts {
  scheduler: SchedulerName
  subscribers: number
  rules: number
  /** Events waiting now. */
  queued: number
  queuedBytes: number
  backlogBytes: number
  /** The most events waiting for one connection. */
  longestQueue: number
  limits: WatchLimits
}

/**
 * All of a peer's watches, and the entry to this folder. A connection gets a `Subscriber`, which has a `Watch` for each
 * of its rules. The `RuleMatcher` hands each change to the watches that it concerns, their `Reporter`s queue events,
 * and the `Dispatcher` sends them.
 */
export class Watches {
  private readonly context: WatchContext
  private readonly scheduler: SchedulerName
  private readonly all = { rules: 0, subscribers: new Set<Subscriber>() }
  private isHeartbeatPending = false
  private heartbeats = 0

  constructor(
    environment: WatchEnvironment,
    peerLimitCounter: LimitCounter,
    { scheduler = 'edf', watchLimits }: WatchSettings = {}
  ) {
    const limits = { ...WATCH_LIMITS, ...watchLimits }
    const limitCounter = peerLimitCounter.within<keyof WatchLimits>('watch')
    const precedence = new PrecedenceLists(limits.precedenceBytes, () => limitCounter.reached('precedenceBytes'))
    this.scheduler = scheduler
    this.context = {
      ...environment,
      limits,
      limitCounter,
      precedence,
      dispatcher: new Dispatcher(environment, SCHEDULERS[scheduler], precedence),
      connections: new Set(),
      peerQueueSize: new QueueSize(),
      matcher: new RuleMatcher(environment.feed, { ...environment, limits, limitCounter }),
      loads: new Semaphore(limits.loads, () => limitCounter.reached('loads')),
      snapshotMemory: { bytes: 0 },
      anchorBudget: { remaining: limits.anchors, onExhausted: () => limitCounter.reached('anchors') }
    }
  }

  /** The caller closes the subscriber when its connection ends. */
  subscribe(sink: Sink): Subscriber {
    const connection = new ConnectionQueue(sink, this.context)
    const subscriber = new Subscriber(connection, this.context, this.all)
    this.context.connections.add(connection)
    this.all.subscribers.add(subscriber)
    this.scheduleHeartbeat()
    return subscriber
  }

  /** Ends every connection, so that its subscriber resumes elsewhere. */
  dismissAll(): void {
    for (const subscriber of this.all.subscribers) subscriber.dismiss('the peer is shutting down')
  }

  status(): WatchStatus {
    const { dispatcher, connections, peerQueueSize, limits } = this.context
    return {
      scheduler: this.scheduler,
      subscribers: this.all.subscribers.size,
      rules: this.all.rules,
      ...dispatcher.counts,
      queued: peerQueueSize.events,
      queuedBytes: peerQueueSize.queuedBytes,
      backlogBytes: peerQueueSize.backlogBytes,
      longestQueue: [...connections].reduce((most, { size }) => Math.max(most, size.events), 0),
      limits
    }
  }

  private scheduleHeartbeat(): void {
    if (this.isHeartbeatPending || this.all.subscribers.size === 0) return
    this.isHeartbeatPending = true
    this.context.clock.after(HEARTBEAT_MS, () => void this.heartbeat())
  }

  private async heartbeat(): Promise<void> {
    const sourceState = await this.checkSource()
    // Only every Nth subscriber is sent its cursors in one heartbeat, which spreads those writes over time.
    let phase = this.heartbeats++
    for (const subscriber of this.all.subscribers)
      subscriber.heartbeat(sourceState, ++phase % HEARTBEATS_PER_PROGRESS === 0)
    this.isHeartbeatPending = false
    this.scheduleHeartbeat()
  }

  private async checkSource(): Promise<SourceState> {
    const { feed, clock } = this.context
    try {
      const confirmed = feed.catchUp({ sinceMs: clock.now() - HEARTBEAT_MS, position: UNTRACKED, canWait: true })
      await withinTime(
        confirmed,
        clock,
        SILENCE_MS,
        () => new Error(`The source has not answered for ${SILENCE_MS} ms.`)
      )
      return { kind: 'online' }
    } catch (error) {
      return { kind: 'offline', reason: messageOf(error) }
    }
  }
}
