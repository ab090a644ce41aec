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
    private readonly outlet: ConnectionQueue,
    private readonly context: WatchContext,
    private readonly peer: { rules: number; subscribers: Set<Subscriber> }
  ) {}

  /** Events may reach the sink before this resolves, but none does if it rejects. */
  async start(id: number, request: RuleRequest, { cursor, wantsPatches = false }: StartOptions = {}): Promise<void> {
    this.admit(id, request)
    const watch = new Watch(
      compileRule(request, this.context),
      { id, outlet: this.outlet, wantsPatches },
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
    void watch.settle()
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
    this.outlet.drained()
  }

  /** The sink found that so many bytes took this long to arrive. */
  measured(bytes: number, elapsedMs: number): void {
    this.outlet.transit.measured(bytes, elapsedMs)
  }

  /** The connection has ended. */
  close(): void {
    this.isClosed = true
    for (const id of this.watches.keys()) this.stop(id)
    this.outlet.dispatcher.outlets.delete(this.outlet)
    this.peer.subscribers.delete(this)
  }

  /** Ends the connection from this side. */
  dismiss(reason: string): void {
    this.close()
    this.outlet.sink.close(reason)
  }

  /** Called every second or so. */
  attend(contact: SourceState, isProgressDue: boolean): void {
    const { clock, bounds, reached } = this.context
    const { fullSinceMs = Infinity } = this.outlet
    if (clock.now() - fullSinceMs >= bounds.stalledMs) {
      reached('stalledMs')
      return this.dismiss(`it read nothing for ${bounds.stalledMs} ms`)
    }
    for (const watch of this.watches.values()) {
      watch.setContact(contact)
      if (isProgressDue) watch.progress()
    }
  }

  private admit(id: number, { ids = [] }: RuleRequest): void {
    const { bounds, reached } = this.context
    if (this.isClosed) throw new DiscoError('unavailable', 'The connection is closed.')
    if (this.watches.has(id)) throw new DiscoError('invalid', `This connection already has a watch ${id}.`)
    if (ids.length > bounds.idsPerRule) {
      reached('idsPerRule')
      throw new DiscoError(
        'too-large',
        `A rule may follow at most ${bounds.idsPerRule} ids, and this one has ${ids.length}.`
      )
    }
    if (this.watches.size >= bounds.rulesPerConnection) {
      reached('rulesPerConnection')
      throw new DiscoError('too-large', `A connection may have at most ${bounds.rulesPerConnection} rules.`)
    }
    if (this.peer.rules >= bounds.rulesPerPeer) {
      reached('rulesPerPeer')
      throw new DiscoError(
        'unavailable',
        `The peer already has its limit of ${bounds.rulesPerPeer} rules. Try another peer.`
      )
    }
  }
}
