import type { Position } from '../../model/change/change.js'
import type { FeatureId } from '../../model/feature/feature.js'
import { type Box, WORLD, boxUnion } from '../../model/geometry/box.js'
import type { WatchUpdate } from '../../push/rules/events.js'
import type { ChangingDatabase, Commit } from '../workload/data/changing-database.js'
import type { CheckerContext } from './checker.js'
import { historiesOf, isMatch, statesSince } from './history.js'

/**
 * A watch's conditions, in a form that the brute-force scan can evaluate. Its expected events are cached by the
 * object's identity, so it must not be shared between runs.
 */
export interface Fence {
  box: Box
  type: string | null
}

/** A commit that concerns a fence, and the event that it calls for. */
interface ExpectedEvent {
  commit: Commit
  kind: 'enter' | 'update' | 'leave'
}

const expectedByFence = new WeakMap<Fence, { seenCommits: number; expected: ExpectedEvent[] }>()
const rangesByDatabase = new WeakMap<ChangingDatabase, number[]>()

/**
 * Invariant 8, for one watch, against the database's history: `enter` and `leave` alternate; every event carries a
 * later state of its feature; between resyncs no crossing is lost, repeated or out of order; and in the end the
 * subscriber holds what the query would return.
 */
export class SubscriptionChecker {
  readonly counts = { events: 0, resyncs: 0 }
  /** The position of the commit that gave each member the state in which it is held. */
  private readonly held = new Map<FeatureId, Position>()
  private readonly arrivals = new Map<FeatureId, Array<{ position: Position; atMs: number }>>()
  /** Set from `ready` until the next resync: the end of the log at `ready`, and the crossings received since. */
  private sinceReady?: { from: Position; crossings: string[] }

  constructor(
    private readonly context: CheckerContext,
    private readonly fence: Fence,
    readonly withinMs: number,
    private readonly report: (fault: string) => void
  ) {}

  get isReady(): boolean {
    return this.sinceReady !== undefined
  }

  receive(update: WatchUpdate): void {
    const {
      held,
      context: {
        clock,
        cluster: { database }
      }
    } = this
    if (update.kind === 'failed') this.fault(`failed: ${update.error.message}`)
    if (update.kind === 'ready') this.sinceReady ??= { from: database.position, crossings: [] }
    if (update.kind === 'resync') this.resync()
    if (!('id' in update)) return
    const { kind, id } = update
    this.counts.events++
    if (held.has(id) === (kind === 'enter'))
      this.fault(`got ${kind} for feature ${id}, which was ${kind === 'enter' ? 'already' : 'not'} a member`)
    if (kind === 'leave') {
      held.delete(id)
      return void this.sinceReady?.crossings.push(crossingOf(kind, id))
    }
    const position = positionOf(database, id, update.json)
    if (position === undefined) this.fault(`got feature ${id} as it has never been`)
    else if (position <= (held.get(id) ?? -1))
      this.fault(`got feature ${id} in a state that it already had, or an older one`)
    if (kind === 'enter') this.sinceReady?.crossings.push(crossingOf(kind, id, position))
    held.set(id, position ?? -1)
    const arrivals = this.arrivals.get(id) ?? this.arrivals.set(id, []).get(id)!
    arrivals.push({ position: position ?? -1, atMs: clock.now() })
  }

  /** The faults that must be gone once writes and injected faults have stopped. */
  finalFaults(): string[] {
    const { context, fence, held } = this
    if (this.sinceReady === undefined) return [this.named('is not ready')]
    const members = statesSince(context, { atMs: Infinity, position: Infinity }, fence.box, fence.type)
    const extra = [...held.keys()].find(id => !members.has(id))
    const [behind] =
      [...members].find(
        ([id, { matching }]) => held.get(id) !== positionOf(context.cluster.database, id, matching[0].json)
      ) ?? []
    return [
      extra === undefined ? [] : `holds feature ${extra}, which the query does not return`,
      behind === undefined ? [] : `does not hold feature ${behind} as the query returns it`,
      this.crossingFault(true) ?? []
    ]
      .flat()
      .map(fault => this.named(fault))
  }

  /**
   * For each later commit to a member, the time until the subscriber had that state or a newer one. `Infinity` if it
   * has not yet.
   */
  delaysMs(after: Position): number[] {
    const expected = this.expectedEvents()
    return expected
      .slice(expected.findLastIndex(({ commit }) => commit.position <= after) + 1)
      .filter(({ kind }) => kind !== 'leave')
      .map(
        ({ commit }) =>
          (this.arrivals.get(commit.id)?.find(({ position }) => position >= commit.position)?.atMs ?? Infinity) -
          commit.atMs
      )
  }

  private resync(): void {
    const fault = this.crossingFault(false)
    if (fault !== undefined) this.fault(fault)
    this.counts.resyncs++
    this.held.clear()
    this.sinceReady = undefined
  }

  /**
   * The crossings received must be an unbroken run of the actual ones. The run may begin before `ready`, since the
   * members were read earlier.
   */
  private crossingFault(mustReachEnd: boolean): string | undefined {
    if (this.sinceReady === undefined) return undefined
    const { from, crossings: heard } = this.sinceReady
    const expected = this.expectedEvents().filter(({ kind }) => kind !== 'update')
    const actual = expected.map(({ kind, commit }) =>
      crossingOf(kind, commit.id, kind === 'enter' ? commit.position : undefined)
    )
    const latestStart = expected.findLastIndex(({ commit }) => commit.position <= from) + 1
    for (let start = latestStart; start >= 0; start--) {
      if (
        (!mustReachEnd || start + heard.length === actual.length) &&
        heard.every((crossing, i) => crossing === actual[start + i])
      )
        return undefined
    }
    const [lost] = actual.slice(latestStart).filter(crossing => !heard.includes(crossing))
    return (
      'did not get each crossing once and in order: ' +
      `it heard ${heard.length}, and ${actual.length - latestStart} came after ready` +
      (lost === undefined ? '' : `, among them "${lost}"`)
    )
  }

  private expectedEvents(): ExpectedEvent[] {
    const {
      fence,
      context: {
        cluster: { database }
      }
    } = this
    const known = expectedByFence.get(fence) ?? expectedByFence.set(fence, { seenCommits: 0, expected: [] }).get(fence)!
    const ranges = rangesOf(database)
    const [west, south, east, north] = fence.box
    for (; known.seenCommits < database.history.length; known.seenCommits++) {
      const at = 4 * known.seenCommits
      if (ranges[at] > east || ranges[at + 1] > north || ranges[at + 2] < west || ranges[at + 3] < south) continue
      const commit = database.history[known.seenCommits]
      const was = isMatch(database, commit.before, fence.box, fence.type)
      const is = isMatch(database, commit.after, fence.box, fence.type)
      if (was || is) known.expected.push({ commit, kind: was && is ? 'update' : is ? 'enter' : 'leave' })
    }
    return known.expected
  }

  private fault(message: string): void {
    this.report(this.named(message))
  }

  private named(message: string): string {
    const { box, type } = this.fence
    return `the watch of bbox=${box.join()}${type === null ? '' : `&type=${type}`} ${message}`
  }
}

/**
 * For each commit, the four numbers of a box around the feature before and after it. They are kept flat because
 * hundreds of fences scan them all.
 */
function rangesOf(database: ChangingDatabase): readonly number[] {
  const ranges = rangesByDatabase.get(database) ?? rangesByDatabase.set(database, []).get(database)!
  for (const { before, after } of database.history.slice(ranges.length / 4)) {
    const either = before?.envelope ?? after?.envelope ?? WORLD
    ranges.push(...boxUnion(either, after?.envelope ?? either))
  }
  return ranges
}

function crossingOf(kind: string, id: FeatureId, position?: Position): string {
  return `${kind} ${id}${position === undefined ? '' : ` at ${position}`}`
}

/**
 * The position of the commit that gave the feature this JSON, or 0 for its first state. It is unique, because the
 * scenarios' edits never repeat a state.
 */
function positionOf(database: ChangingDatabase, id: FeatureId, json: Uint8Array): Position | undefined {
  const commits = historiesOf(database).get(id)?.commits ?? []
  const hasThatJson = (record: Commit['after'] | undefined): boolean =>
    record != null && Buffer.compare(record.json, json) === 0
  return (
    commits.findLast(({ after }) => hasThatJson(after))?.position ??
    (hasThatJson(commits.length > 0 ? commits[0].before : database.feature(id)) ? 0 : undefined)
  )
}
