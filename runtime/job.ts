import { type Clock, onNextTurn } from './clock.js'
import { lateError } from './errors.js'
import { Heap } from './heap.js'

/** A job runs this long before it first gives way, so that ordinary requests never queue. */
const FIRST_TURN_MS = 1
const TURN_MS = 4
const LONG_TURN_MS = 3 * TURN_MS
/**
 * A job waits behind newer ones for this many times the time that it has already had, up to `MAX_HANDICAP_MS`. So short
 * jobs overtake long ones, and long ones still get their turn.
 */
const HANDICAP_FACTOR = 20
const MAX_HANDICAP_MS = 2000

export interface JobLimits {
  signal?: AbortSignal
  /** On the job's clock. */
  deadlineMs?: number
}

/**
 * Work that may take long, such as one query's evaluation. It checks as it goes: `if (job.isDue) await job.pause()`.
 * Of all the paused jobs, one resumes for each turn of the event loop, so any number of them hold up other requests for
 * only a few milliseconds.
 */
export class Job {
  private sinceMs: number
  private usedMs = 0

  constructor(
    readonly clock: Clock,
    readonly limits: JobLimits = {}
  ) {
    this.sinceMs = clock.now()
  }

  /** Whether its turn is over. This reads the clock, so a tight loop should ask only now and then. */
  get isDue(): boolean {
    return this.clock.now() - this.sinceMs > (this.usedMs === 0 ? FIRST_TURN_MS : TURN_MS)
  }

  /** Waits for the job's next turn. Throws the signal's reason, or a `late` error, if it should not go on. */
  async pause(): Promise<void> {
    this.check()
    // Time that the job spent waiting for something else must not count against it.
    this.usedMs += Math.min(this.clock.now() - this.sinceMs, 2 * TURN_MS) || FIRST_TURN_MS
    await runQueueOf(this.clock).wait(Math.min(MAX_HANDICAP_MS, HANDICAP_FACTOR * this.usedMs))
    this.sinceMs = this.clock.now()
    this.check()
  }

  /** Throws if nobody wants the result any more. */
  check(): void {
    const { signal, deadlineMs = Infinity } = this.limits
    signal?.throwIfAborted()
    if (this.clock.now() >= deadlineMs) throw lateError()
  }
}

/** Like `Array.from` with a function, but it pauses as the job asks. */
export async function mapInTurns<Item, Result>(
  items: Iterable<Item>,
  map: (item: Item) => Result,
  job: Job
): Promise<Result[]> {
  const results: Result[] = []
  for (const item of items) {
    results.push(map(item))
    if (job.isDue) await job.pause()
  }
  return results
}

/** The paused jobs of one event loop. */
class RunQueue {
  private readonly waiting = new Heap<{ rank: number; resume: () => void }>((a, b) => a.rank < b.rank)

  private resumedMs = Infinity

  constructor(private readonly clock: Clock) {}

  wait(handicapMs: number): Promise<void> {
    if (this.waiting.size === 0) onNextTurn(this.clock, this.resumeOne)
    return new Promise(resume => this.waiting.push({ rank: this.clock.now() + handicapMs, resume }))
  }

  private readonly resumeOne = (): void => {
    // After a step that could not be cut short, the requests that came meanwhile get a turn to themselves.
    const nowMs = this.clock.now()
    const wasLong = nowMs - this.resumedMs > LONG_TURN_MS
    // Never two turns in a row, or no job would resume on a peer whose every turn is long.
    this.resumedMs = wasLong ? Infinity : nowMs
    if (!wasLong) this.waiting.pop()!.resume()
    if (this.waiting.size > 0) onNextTurn(this.clock, this.resumeOne)
  }
}

/** By `nextTurn` where there is one, since the clocks that wrap the platform's all share its event loop. */
const runQueues = new WeakMap<object, RunQueue>()

function runQueueOf(clock: Clock): RunQueue {
  const loop = clock.nextTurn ?? clock
  if (!runQueues.has(loop)) runQueues.set(loop, new RunQueue(clock))
  return runQueues.get(loop)!
}
