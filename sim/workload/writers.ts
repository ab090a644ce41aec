import type { Position } from '../../model/change/change.js'
import type { Committed } from '../../model/change/write.js'
import { sleep } from '../../runtime/clock.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import type { Random } from '../../runtime/random.js'
import type { Joined } from '../engine/cluster.js'
import { pick } from '../engine/random.js'
import type { Run } from '../engine/run.js'
import { type Edit, Edits } from './edits.js'
import { surroundings } from './questions.js'

const MAX_ATTEMPTS = 3
const RETRY_MS = 300
/** The kinds of error that a writer gets when it loses a race for a feature. */
const LOST_RACES = ['not-found', 'conflict']

/**
 * Edits the data, both directly in the database and through peers, and checks what the peers reported of each write.
 */
export class Writers {
  private readonly edits: Edits
  /** By its serial number, how often each edit may have been applied. */
  private readonly allowedTimes = new Map<number, { least: number; most: number }>()
  private readonly applied = new Map<number, Position[]>()
  private seenCommits = 0

  constructor(
    private readonly run: Run,
    private readonly random: Random
  ) {
    this.edits = new Edits(random, run.dataset, run.cluster.database)
    Object.assign(run.details, { acknowledgedWrites: 0, unansweredWrites: 0, retriedWrites: 0 })
  }

  /** Writes to the database without going through a peer, as another program would. */
  writeDirectly({ isBulk = false } = {}): void {
    this.run.cluster.database.write(this.edits.next(), { isBulk })
  }

  /**
   * Half of the writes carry an idempotency key, and are sent again through another peer if their outcome is unknown.
   */
  async writeThroughPeer(): Promise<void> {
    const { run, random } = this
    const edit = this.edits.next()
    const idempotencyKey = random() < 0.5 ? `edit ${edit.serial}` : undefined
    const times = { least: 0, most: 1 }
    this.allowedTimes.set(edit.serial, times)
    for (let attempt = 1; run.cluster.serving.length > 0; attempt++) {
      const entry = pick(random, run.cluster.serving)
      try {
        const committed = await entry.node.write({ writes: edit.writes, idempotencyKey })
        times.least = 1
        run.details.acknowledgedWrites++
        return await this.readBack(edit, entry, committed)
      } catch (error) {
        const kind = error instanceof DiscoError ? error.kind : 'internal'
        if (LOST_RACES.includes(kind) && attempt === 1) times.most = 0
        if (LOST_RACES.includes(kind)) return
        if (kind !== 'unavailable')
          return run.violate('writes', [`${entry.name} failed edit ${edit.serial}: ${messageOf(error)}`])
      }
      if (idempotencyKey === undefined || attempt === MAX_ATTEMPTS) return void run.details.unansweredWrites++
      run.details.retriedWrites++
      await sleep(run.clock, RETRY_MS)
    }
  }

  /** Invariant 6: no acknowledged write is lost, no refused one is applied, and none is applied twice. */
  audit(): void {
    for (const [serial, { least, most }] of this.allowedTimes) {
      const { length } = this.positionsOf(serial)
      const told = least === 1 ? 'acknowledged' : most === 0 ? 'refused' : 'not answered'
      if (length < least || length > most)
        this.run.violate('writes', [`edit ${serial} was ${told}, and applied ${length} times`])
    }
  }

  /** Checks read-your-writes: at the same peer with a plain query, or at any peer with the position of the write. */
  private async readBack({ serial, writes, place }: Edit, entry: Joined, { position }: Committed): Promise<void> {
    const { run, random } = this
    const [editedAt] = this.positionsOf(serial)
    if (editedAt === undefined) return
    const { history } = run.cluster.database
    const laterCommits = writes.at(-1)?.op === 'delete' ? 1 : 0
    const afterWrite = history[history.findLastIndex(commit => commit.position === editedAt) + laterCommits].position
    const question = { ...surroundings(place, null), afterWrite }
    if (position !== undefined && random() < 0.5) await run.ask({ ...question, freshness: { minPosition: position } })
    else if (entry.state === 'serving') await run.ask(question, entry)
  }

  private positionsOf(serial: number): Position[] {
    const { history } = this.run.cluster.database
    for (; this.seenCommits < history.length; this.seenCommits++) {
      const { after, position } = history[this.seenCommits]
      const seen = after?.parse().properties.edit
      if (typeof seen === 'number') this.applied.set(seen, [...(this.applied.get(seen) ?? []), position])
    }
    return this.applied.get(serial) ?? []
  }
}
