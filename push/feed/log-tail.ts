import {
  type Change,
  type ChangeLog,
  type FeatureChange,
  type LogPage,
  type Position,
  UNTRACKED
} from '../../model/change/change.js'
import type { CatchUpTarget, Coverage, Feed, HistoryQuery } from '../../model/change/feed.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { Job } from '../../runtime/job.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import type { Log } from '../../runtime/log.js'
import { CatchUps } from './catch-ups.js'
import { indexLargeFeatures } from './large-features.js'
import { Listeners } from './listeners.js'
import { RecentChanges, collectHistory } from './recent-changes.js'

/** While no collection is tracked, the log is polled only this often, to learn whether one has become so. */
const UNTRACKED_POLL_MS = 2000
const MAX_LOG_READERS = 4
const MAX_SCANNED_CHANGES = 500_000
/** An origin reads the whole log, so every region is covered from the start. */
const COVERED: Coverage = { ready: Promise.resolve(), release() {} }

/** An empty change log, for a source that cannot have one. */
export const NO_LOG: ChangeLog = {
  read: () => Promise.resolve({ changes: [], position: 0, more: false, isBehind: false, tracked: [] }),
  onWake() {}
}

/** An origin's feed: it follows the back end's log. */
export class LogTail implements Feed {
  position: Position = UNTRACKED
  confirmedMs = -Infinity
  tracked: ReadonlySet<string> = new Set()
  private readonly recent = new RecentChanges()
  private readonly listeners: Listeners
  private readonly catchUps: CatchUps
  private isReading = false
  private isReadDue = false
  private failure?: DiscoError
  private logReaders = 0
  private cancelTimer = (): void => {}

  constructor(
    private readonly changeLog: ChangeLog,
    private readonly context: { clock: Clock; log: Log; limits: LimitCounter },
    private readonly pollMs: number
  ) {
    this.listeners = new Listeners(context.log)
    this.catchUps = new CatchUps(context.clock)
    changeLog.onWake(() => this.wake())
  }

  catchUp(target: CatchUpTarget): Promise<void> {
    if (this.confirmedMs > target.sinceMs && this.position >= target.position) return Promise.resolve()
    // After a failure the timer tries again. Callers do not add to the load on a database that is coming back.
    if (this.failure !== undefined && !this.isReading) return Promise.reject(this.failure)
    const done = this.catchUps.add(target)
    this.wake()
    return done
  }

  keepWarm(): void {}

  cover(): Coverage {
    return COVERED
  }

  listen(listener: (changes: readonly Change[]) => void): () => void {
    return this.listeners.add(listener)
  }

  async history(query: HistoryQuery): Promise<FeatureChange[] | undefined> {
    if (!this.tracked.has(query.collection)) return undefined
    const history: FeatureChange[] = []
    if (query.after >= this.recent.floor)
      return collectHistory(history, this.recent.after(query.after), query) ? history : undefined
    if (!query.mayReadLog) return undefined
    if (this.logReaders >= MAX_LOG_READERS) {
      this.context.limits.reached('logReaders')
      return undefined
    }
    this.logReaders++
    try {
      const job = new Job(this.context.clock)
      for (let position = query.after, scanned = 0; scanned < MAX_SCANNED_CHANGES;) {
        const page = await this.changeLog.read(position)
        if (page.isBehind || !collectHistory(history, page.changes, query)) return undefined
        if (!page.more || page.position >= query.until) return history
        position = page.position
        scanned += page.changes.length + 1
        await job.pause()
      }
      this.context.limits.reached('scannedChanges')
      return undefined
    } finally {
      this.logReaders--
    }
  }

  private wake(): void {
    this.isReadDue = true
    if (!this.isReading) void this.run()
  }

  private async run(): Promise<void> {
    const { clock, log } = this.context
    this.isReading = true
    this.cancelTimer()
    while (this.isReadDue) {
      this.isReadDue = false
      const waiting = this.catchUps.take()
      try {
        await this.readToEnd()
        if (this.failure !== undefined) log.info({}, 'the change log can be read again')
        this.failure = undefined
        waiting?.resolve()
      } catch (error) {
        if (this.failure === undefined) log.warn({ reason: messageOf(error) }, 'the change log cannot be read')
        this.failure = new DiscoError('unavailable', messageOf(error), { cause: error })
        waiting?.reject(this.failure)
      }
    }
    this.isReading = false
    const isIdle = this.tracked.size === 0 && this.failure === undefined
    if (!isIdle || this.changeLog !== NO_LOG)
      this.cancelTimer = clock.after(isIdle ? UNTRACKED_POLL_MS : this.pollMs, () => this.wake())
  }

  private async readToEnd(): Promise<void> {
    const job = new Job(this.context.clock)
    for (let more = true; more;) {
      const startedMs = this.context.clock.now()
      const page = await this.changeLog.read(this.position === UNTRACKED ? undefined : this.position)
      more = page.more
      await indexLargeFeatures(page.changes, job)
      if (!more) this.confirmedMs = startedMs
      this.publish(page)
      if (more) await job.pause()
    }
  }

  private publish({ changes, position, isBehind, tracked }: LogPage): void {
    // A collection is reset if the log has lost some of its changes, or no longer tracks it.
    const interrupted = [...this.tracked].filter(collection => isBehind || !tracked.includes(collection))
    if (isBehind || this.position === UNTRACKED) this.recent.restartAt(position)
    this.recent.add(changes, this.context.clock.now())
    this.position = position
    this.tracked = new Set(tracked)
    this.listeners.notify([
      ...changes,
      ...interrupted.map((collection): Change => ({ position, collection, isReset: true }))
    ])
  }
}
