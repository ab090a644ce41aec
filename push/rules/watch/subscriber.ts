import type { Expression } from '../../../model/filter/expression.js'
import { DiscoError } from '../../../runtime/errors.js'
import type { ConnectionQueue } from '../../delivery/connection-queue.js'
import type { RuleRequest } from '../events.js'
import { compileRule } from '../rule.js'
import type { WatchContext } from './context.js'
import { type SourceState, Watch } from './watch.js'

export interface StartOptions {
  /** Resume after the event that had this cursor. */
  cursor?: string
  /** The subscriber keeps its members' bytes, so updates may come with patches. */
  wantsPatches?: boolean
}

/** One connection's watches, each under a number of the subscriber's choosing. */
export class Subscriber {
  private readonly watches = new Map<number, Watch>()
  private isClosed = false

  constructor(
    private readonly connection: ConnectionQueue,
    private readonly context: WatchContext,
    private readonly peer: { rules: number; subscribers: Set<Subscriber> }
  ) {}

  /** Events may reach the sink before this resolves, but none does if it rejects. */
  async start(id: number, request: RuleRequest, { cursor, wantsPatches = false }: StartOptions = {}): Promise<void> {
    this.checkCanStart(id, request)
    const watch = new Watch(
      compileRule(request, this.context),
      { id, connection: this.connection, wantsPatches },
      this.context,
      () => this.stop(id)
    )
    this.watches.set(id, watch)
    this.peer.rules++
    try {
      await watch.start(cursor)
    } catch (error) {
      if (this.watches.get(id) === watch) this.stop(id)
      throw error
    }
    void watch.reconcile()
  }

  /** Gives a watch another filter. The difference follows, then `ready`. A move that is still waiting is skipped. */
  move(id: number, filter: Expression): void {
    const watch = this.watches.get(id)
    if (watch === undefined) throw new DiscoError('not-found', `This connection has no watch ${id}.`)
    watch.move(compileRule({ ...watch.rule.request, filter }, this.context))
  }

  stop(id: number): void {
    this.watches.get(id)?.end()
    if (this.watches.delete(id)) this.peer.rules--
  }

  /** The sink has room again. */
  drained(): void {
    this.context.dispatcher.drained(this.connection)
  }

  /** The sink measured that `bytes` took `elapsedMs` to arrive. */
  measured(bytes: number, elapsedMs: number): void {
    this.connection.transit.measured(bytes, elapsedMs)
  }

  /** The connection has ended. */
  close(): void {
    this.isClosed = true
    for (const id of this.watches.keys()) this.stop(id)
    this.context.connections.delete(this.connection)
    this.peer.subscribers.delete(this)
  }

  /** Ends the connection from this side. */
  dismiss(reason: string): void {
    this.close()
    this.connection.sink.close(reason)
  }

  /** Called about once a second. It drops a stalled connection, and passes on what the watches must report. */
  heartbeat(sourceState: SourceState, isProgressDue: boolean): void {
    const { clock, limits, limitCounter } = this.context
    const { fullSinceMs = Infinity } = this.connection
    if (clock.now() - fullSinceMs >= limits.stalledMs) {
      limitCounter.reached('stalledMs')
      return this.dismiss(`it read nothing for ${limits.stalledMs} ms`)
    }
    for (const watch of this.watches.values()) {
      watch.setSourceState(sourceState)
      if (isProgressDue) watch.reportProgress()
    }
  }

  private checkCanStart(id: number, { ids = [] }: RuleRequest): void {
    const { limits, limitCounter } = this.context
    if (this.isClosed) throw new DiscoError('unavailable', 'The connection is closed.')
    if (this.watches.has(id)) throw new DiscoError('invalid', `This connection already has a watch ${id}.`)
    if (ids.length > limits.idsPerRule) {
      limitCounter.reached('idsPerRule')
      throw new DiscoError(
        'too-large',
        `A rule may follow at most ${limits.idsPerRule} ids, and this one has ${ids.length}.`
      )
    }
    if (this.watches.size >= limits.rulesPerConnection) {
      limitCounter.reached('rulesPerConnection')
      throw new DiscoError('too-large', `A connection may have at most ${limits.rulesPerConnection} rules.`)
    }
    if (this.peer.rules >= limits.rulesPerPeer) {
      limitCounter.reached('rulesPerPeer')
      throw new DiscoError(
        'unavailable',
        `The peer already has its limit of ${limits.rulesPerPeer} rules. Try another peer.`
      )
    }
  }
}
