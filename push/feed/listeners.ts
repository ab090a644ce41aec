import type { Change } from '../../model/change/change.js'
import type { Log } from '../../runtime/log.js'

type Listener = (changes: readonly Change[]) => void

/** A feed's listeners. One that throws does not keep the changes from the others. */
export class Listeners {
  private readonly all = new Set<Listener>()

  constructor(private readonly log: Log) {}

  add(listener: Listener): () => void {
    this.all.add(listener)
    return () => {
      this.all.delete(listener)
    }
  }

  notify(changes: readonly Change[]): void {
    if (changes.length === 0) return
    for (const listener of [...this.all]) {
      try {
        listener(changes)
      } catch (error) {
        this.log.error({ error: (error as Error).stack }, 'a listener failed on a change')
      }
    }
  }
}
