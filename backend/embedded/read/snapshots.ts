import { setTimeout } from 'node:timers/promises'
import type { Position } from '../../../model/change/change.js'
import type { Collection } from '../../../model/feature/collection.js'
import type { Job } from '../../../runtime/job.js'
import type { LimitCounter } from '../../../runtime/limit-counter.js'
import { endOfLog } from '../change-log.js'
import { type Sqlite, connectToStore } from '../sqlite.js'
import { FeatureTable } from './feature-table.js'
import { PagingMemo } from './paging-memo.js'

const MAX_SNAPSHOTS = 16
const RETRY_MS = 2

interface Snapshot {
  sqlite: Sqlite
  tables: FeatureTable[]
  position: Position | undefined
  /** The queries that use the snapshot. Its read transaction is open while there are any. */
  users: number
}

/**
 * A pool of read transactions. A query pauses between its statements, and must not see a write that commits meanwhile:
 * it could read half a batch, or search an R*Tree that is being rearranged. So it reads in a transaction, which it
 * shares with the other queries that began at the same log position.
 */
export class Snapshots {
  private readonly all: Snapshot[] = []
  private readonly paging: PagingMemo

  constructor(
    private readonly path: string,
    private readonly collections: readonly Collection[],
    private readonly limits: LimitCounter
  ) {
    this.paging = new PagingMemo(
      collections.map(({ id }) => id),
      limits
    )
    // Read once now, to open the database's files. If the store was never written to, an import by another process may
    // delete them, and only a connection that has them open can go on.
    endOfLog(this.add().sqlite)
  }

  async use<Result>(
    wanted: Position,
    job: Job,
    read: (tables: FeatureTable[]) => Result | Promise<Result>
  ): Promise<Result> {
    let snapshot = this.atOrAfter(wanted)
    if (snapshot === undefined) this.limits.reached('storeSnapshots')
    for (; snapshot === undefined; snapshot = this.atOrAfter(wanted)) {
      await setTimeout(RETRY_MS)
      // Throws if the query was aborted, or the store closed, during the wait.
      job.check()
    }
    snapshot.users++
    try {
      return await read(snapshot.tables)
    } finally {
      if (--snapshot.users === 0) snapshot.sqlite.rollBack()
    }
  }

  close(): void {
    for (const { sqlite } of this.all) sqlite.close()
  }

  private atOrAfter(wanted: Position): Snapshot | undefined {
    const shared = this.all.find(({ users, position = -1 }) => users > 0 && position >= wanted)
    if (shared !== undefined) return shared
    const idle = this.all.find(({ users }) => users === 0) ?? (this.all.length < MAX_SNAPSHOTS ? this.add() : undefined)
    if (idle !== undefined) this.begin(idle)
    return idle
  }

  private begin(snapshot: Snapshot): void {
    snapshot.sqlite.begin()
    try {
      const position = endOfLog(snapshot.sqlite)
      if (position !== snapshot.position) for (const table of snapshot.tables) table.forgetCounts()
      snapshot.position = position
    } catch (error) {
      snapshot.sqlite.rollBack()
      throw error
    }
  }

  private add(): Snapshot {
    const sqlite = connectToStore(this.path)
    const snapshot = {
      sqlite,
      tables: this.collections.map((collection, i) => new FeatureTable(sqlite, i, collection, this.paging)),
      position: undefined,
      users: 0
    }
    this.all.push(snapshot)
    return snapshot
  }
}
