import { Worker } from 'node:worker_threads'
import type { FeatureRecord } from '../../model/feature/record.js'
import { type GeometryAnswer, type GeometryQuestion, setOffload } from '../../model/geometry/deferring.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError, lateError } from '../../runtime/errors.js'
import type { Job } from '../../runtime/job.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { Semaphore } from '../../runtime/semaphore.js'
import type { GeometryTask } from './geometry-worker.js'

const DEFAULT_SETTINGS = {
  /** Threads in each of the two lanes. */
  laneThreads: 2,
  /** How long a test may run in the quick lane. */
  quickMs: 1000,
  idleMs: 30_000,
  heapMegabytes: 1024
}

type Limits = LimitCounter<'threads' | 'quickLane' | 'memory'>

let shared: GeometryThreads | undefined

/**
 * Sends the deferred geometry tests of the whole process, a back end's included, to threads. Limits are counted for the
 * peer that called last. A simulated clock has no event loop to protect, and could not wait for a real thread.
 */
export function useGeometryThreads(clock: Clock, limits: LimitCounter): void {
  if (clock.nextTurn === undefined) return
  const threads = (shared ??= new GeometryThreads(limits))
  threads.limits = limits.within('geometry')
  setOffload((question, record, job) => job.clock.nextTurn && threads.answer(question, record, job))
}

/**
 * Threads for geometry tests that cannot pause. They start when needed, and never keep the process alive.
 *
 * A query has one test here at a time, so taking them in order shares the threads between queries. A test that
 * overstays in the quick lane starts again in the slow one, so that very long tests hold up only each other.
 */
export class GeometryThreads {
  private readonly settings: typeof DEFAULT_SETTINGS
  private readonly quick: Semaphore
  private readonly slow: Semaphore
  private readonly idle = new Map<Worker, NodeJS.Timeout>()

  constructor(
    public limits: Limits,
    settings: Partial<typeof DEFAULT_SETTINGS> = {}
  ) {
    this.settings = { ...DEFAULT_SETTINGS, ...settings }
    const lane = (): Semaphore => new Semaphore(this.settings.laneThreads, () => this.limits.reached('threads'))
    this.quick = lane()
    this.slow = lane()
  }

  /** Rejects at once, and ends the thread, when the job's deadline passes or its signal aborts. */
  async answer(question: GeometryQuestion, record: FeatureRecord, job: Job): Promise<GeometryAnswer> {
    job.check()
    const { signal, deadlineMs = Infinity } = job.limits
    let stop!: (reason: unknown) => void
    const stopped = new Promise<never>((_, reject) => (stop = reject))
    const onAbort = (): void => stop(signal!.reason)
    signal?.addEventListener('abort', onAbort)
    const leftMs = deadlineMs - job.clock.now()
    const cancel = leftMs < 2 ** 31 ? job.clock.after(leftMs, () => stop(lateError())) : undefined
    let isOver = false
    const runIn = (lane: Semaphore, maxMs?: number): Promise<GeometryAnswer | undefined> =>
      Promise.race([stopped, lane.run(async () => (isOver ? null : this.run(question, record, stopped, maxMs)))])
    try {
      const answer = await runIn(this.quick, this.settings.quickMs)
      if (answer !== undefined) return answer
      this.limits.reached('quickLane')
      return (await runIn(this.slow)) as GeometryAnswer
    } finally {
      isOver = true
      cancel?.()
      signal?.removeEventListener('abort', onAbort)
    }
  }

  /** `undefined` if it took over `maxMs`. */
  private async run(
    question: GeometryQuestion,
    { id, type, envelope, spansEnvelope, json }: FeatureRecord,
    stopped: Promise<never>,
    maxMs?: number
  ): Promise<GeometryAnswer | undefined> {
    const worker = this.take()
    let timer: NodeJS.Timeout | undefined
    let answer: GeometryAnswer | undefined
    try {
      const answered = new Promise<GeometryAnswer | undefined>((resolve, reject) => {
        worker.once('message', resolve).once('error', reject).unref()
        if (maxMs !== undefined) timer = setTimeout(() => resolve(undefined), maxMs).unref()
        // A copy, since a view would take its whole pack along.
        const copy = new Uint8Array(json)
        const task: GeometryTask = { question, parts: { id, type, envelope, spansEnvelope, json: copy } }
        worker.postMessage(task, [copy.buffer])
      })
      return (answer = await Promise.race([stopped, answered]))
    } catch (error) {
      if ((error as NodeJS.ErrnoException | undefined)?.code !== 'ERR_WORKER_OUT_OF_MEMORY') throw error
      this.limits.reached('memory')
      throw new DiscoError('too-large', "A feature and the filter's geometry are too intricate to relate; simplify it.")
    } finally {
      clearTimeout(timer)
      // An error that comes too late for its test must not end the process.
      worker.removeAllListeners('error').on('error', () => this.end(worker))
      if (answer === undefined) this.end(worker)
      else this.idle.set(worker, setTimeout(() => this.end(worker), this.settings.idleMs).unref())
    }
  }

  private take(): Worker {
    for (const [worker, timer] of this.idle) {
      clearTimeout(timer)
      this.idle.delete(worker)
      return worker
    }
    return new Worker(new URL('geometry-worker.js', import.meta.url), {
      execArgv: [],
      resourceLimits: { maxOldGenerationSizeMb: this.settings.heapMegabytes }
    })
  }

  private end(worker: Worker): void {
    clearTimeout(this.idle.get(worker))
    this.idle.delete(worker)
    void worker.terminate()
  }
}
