import { UNTRACKED } from '../../../model/change/change.js'
import { withinTime } from '../../../runtime/deadline.js'
import { messageOf } from '../../../runtime/errors.js'
import type { LimitCounter } from '../../../runtime/limit-counter.js'
import { Semaphore } from '../../../runtime/semaphore.js'
import { ConnectionQueue } from '../../delivery/connection-queue.js'
import { Dispatcher, type PushCounts } from '../../delivery/dispatcher.js'
import type { Sink } from '../../delivery/push.js'
import { SCHEDULERS, type SchedulerName } from '../../delivery/schedulers.js'
import { WATCH_LIMITS, type WatchLimits } from '../limits.js'
import { RuleMatcher } from '../matching/rule-matcher.js'
import type { WatchContext, WatchEnvironment } from './context.js'
import { Subscriber } from './subscriber.js'
import type { SourceState } from './watch.js'

/** While there are subscribers, the peer makes sure this often that it still hears from the source. */
const ROUND_MS = 1000
/** A source that says nothing for this long counts as cut off. */
const SILENCE_MS = 5000
const PROGRESS_ROUNDS = 10

export interface WatchSettings {
  /** The order in which waiting pushes are sent. `edf` by default. */
  scheduler?: SchedulerName
  /** In place of the stated bounds of watching. */
  watchLimits?: Partial<WatchLimits>
}

export interface WatchStatus extends PushCounts {
  scheduler: SchedulerName
  subscribers: number
  rules: number
  /** The most events waiting for one connection. */
  longestQueue: number
  limits: WatchLimits
}

/** A peer's rules and their subscribers. */
export class Watches {
  private readonly context: WatchContext
  private readonly dispatcher: Dispatcher
  private readonly scheduler: SchedulerName
  private readonly all = { rules: 0, subscribers: new Set<Subscriber>() }
  private isAttending = false
  private rounds = 0

  constructor(
    environment: WatchEnvironment,
    limits: LimitCounter,
    { scheduler = 'edf', watchLimits }: WatchSettings = {}
  ) {
    const bounds = { ...WATCH_LIMITS, ...watchLimits }
    const reached = (bound: keyof WatchLimits): void => limits.reached(`watch.${bound}`)
    this.scheduler = scheduler
    this.dispatcher = new Dispatcher(environment, SCHEDULERS[scheduler], bounds, reached)
    this.context = {
      ...environment,
      bounds,
      reached,
      matching: new RuleMatcher(environment.feed, environment.clock),
      loads: new Semaphore(bounds.loads, () => reached('loads')),
      surveyed: { bytes: 0 },
      anchors: { left: bounds.anchors, onSpent: () => reached('anchors') }
    }
  }

  /** The caller closes the subscriber when its connection ends. */
  subscribe(sink: Sink): Subscriber {
    const outlet = new ConnectionQueue(sink, this.dispatcher)
    const subscriber = new Subscriber(outlet, this.context, this.all)
    this.dispatcher.outlets.add(outlet)
    this.all.subscribers.add(subscriber)
    this.attendSoon()
    return subscriber
  }

  /** Ends every connection, so that its subscriber resumes elsewhere. */
  dismissAll(): void {
    for (const subscriber of this.all.subscribers) subscriber.dismiss('the peer is shutting down')
  }

  status(): WatchStatus {
    const {
      scheduler,
      all: { rules, subscribers },
      dispatcher: { counts, outlets, bounds }
    } = this
    const longestQueue = [...outlets].reduce((most, { queued }) => Math.max(most, queued), 0)
    return { scheduler, subscribers: subscribers.size, rules, ...counts, longestQueue, limits: bounds }
  }

  private attendSoon(): void {
    if (this.isAttending || this.all.subscribers.size === 0) return
    this.isAttending = true
    this.context.clock.after(ROUND_MS, () => void this.attend())
  }

  private async attend(): Promise<void> {
    const contact = await this.contact()
    // Each round is the turn of some subscribers, so that the progress of all is not sent at once.
    let turn = this.rounds++
    for (const subscriber of this.all.subscribers) subscriber.attend(contact, ++turn % PROGRESS_ROUNDS === 0)
    this.isAttending = false
    this.attendSoon()
  }

  private async contact(): Promise<SourceState> {
    const { feed, clock } = this.context
    try {
      const confirmed = feed.catchUp({ sinceMs: clock.now() - ROUND_MS, position: UNTRACKED, isPatient: true })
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
