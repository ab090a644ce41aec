import type { Clock } from '../../runtime/clock.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { malformed } from '../codec/decode.js'
import type { Message } from '../codec/generated/messages.js'
import { ALWAYS_ANSWERED, MAX_REQUESTS } from './protocol.js'

/** Bulky replies wait while this much is unsent. */
const HIGH_WATER_BYTES = 1024 * 1024
/** This many replies of one priority may wait without a time limit, so that a slow link is not taken for overload. */
const MAX_UNTIMED_REPLIES = 64
/** In a longer queue, a reply that has waited longer than this is shed. */
const MAX_WAIT_MS = 1000

/** A function is called only when the reply is about to be sent. */
export type Reply<Of extends Message = Message> = Of | (() => Of)

export interface RequestHandler {
  /** The signal aborts when the caller gives up. */
  request: (message: Message, signal: AbortSignal) => Reply | Promise<Reply>
  /** Request types, highest priority first, whose replies wait for room on the stream and are shed under overload. */
  bulky?: ReadonlyArray<ReadonlyArray<Message['type']>>
}

/** Where replies are written. */
export interface ReplySink {
  queuedBytes: () => number
  /** Throws, and sends nothing, if the message is too large. */
  send: (id: number, message: Message) => void
}

interface Call {
  id: number
  isAlwaysAnswered: boolean
  controller: AbortController
  priority: PriorityClass | undefined
}

interface PriorityClass {
  types: ReadonlyArray<Message['type']>
  /** The calls that have no reply yet. */
  working: Set<Call>
  /** Oldest first. */
  waiting: Map<Call, { reply: Reply; sinceMs: number }>
}

/**
 * Answers the requests that come over one channel, with backpressure. A burst of small requests can ask for far more
 * than the stream carries. Building every reply at once would fill the memory and delay heartbeats.
 */
export class Responder {
  private readonly calls = new Map<number, Call>()
  private readonly priorities: PriorityClass[]

  constructor(
    private readonly handler: RequestHandler,
    private readonly sink: ReplySink,
    private readonly environment: { clock: Clock; limits: LimitCounter }
  ) {
    this.priorities = handler.bulky?.map(types => ({ types, working: new Set(), waiting: new Map() })) ?? []
  }

  get size(): number {
    return this.calls.size
  }

  start(id: number, message: Message): void {
    if (this.calls.has(id)) throw malformed('a request id is in use')
    const priority = this.priorities.find(({ types }) => types.includes(message.type))
    const call = {
      id,
      isAlwaysAnswered: ALWAYS_ANSWERED.has(message.type),
      controller: new AbortController(),
      priority
    }
    this.calls.set(id, call)
    this.serve(call, message).catch((error: unknown) => this.finish(call, failureOf(error)))
  }

  cancel(id: number, reason: Error): void {
    const call = this.calls.get(id)
    call?.controller.abort(reason)
    if (call?.isAlwaysAnswered === false) this.forget(call)
  }

  close(reason: Error): void {
    for (const call of this.calls.values()) {
      this.forget(call)
      call.controller.abort(reason)
    }
  }

  /** Call it when the stream has taken some bytes. */
  advance(): void {
    for (const priority of this.priorities) {
      for (const [call, { reply }] of priority.waiting) {
        if (this.sink.queuedBytes() < HIGH_WATER_BYTES) this.finish(call, reply)
        // Also stop the calls in progress: their replies would be shed too, after using the thread and the back end.
        else if (this.isOverloaded(priority)) [call, ...priority.working].forEach(this.shed)
        else break
      }
    }
  }

  private async serve(call: Call, message: Message): Promise<void> {
    const { clock, limits } = this.environment
    const { priority } = call
    if (this.calls.size > MAX_REQUESTS) {
      limits.reached('requestsPerLink')
      throw new DiscoError('unavailable', `The peer is already serving ${MAX_REQUESTS} requests on this link.`)
    }
    priority?.working.add(call)
    const reply = await this.handler.request(message, call.controller.signal)
    if (priority?.working.delete(call) !== true) return this.finish(call, reply)
    priority.waiting.set(call, { reply, sinceMs: clock.now() })
    this.advance()
  }

  private isOverloaded({ waiting }: PriorityClass): boolean {
    return (
      waiting.size > MAX_UNTIMED_REPLIES &&
      this.environment.clock.now() - waiting.values().next().value!.sinceMs > MAX_WAIT_MS
    )
  }

  private readonly shed = (call: Call): void => {
    const error = new DiscoError('unavailable', 'The link between two peers is asked for more than it carries.')
    this.environment.limits.reached('link.overload')
    this.finish(call, failureOf(error))
    call.controller.abort(error)
  }

  /** Does nothing for a call that was cancelled or shed. */
  private finish(call: Call, reply: Reply): void {
    if (!this.forget(call)) return
    try {
      this.sink.send(call.id, typeof reply === 'function' ? reply() : reply)
    } catch (error) {
      this.sink.send(call.id, failureOf(error))
    }
  }

  private forget(call: Call): boolean {
    call.priority?.working.delete(call)
    call.priority?.waiting.delete(call)
    return this.calls.get(call.id) === call && this.calls.delete(call.id)
  }
}

function failureOf(error: unknown): Message {
  return { type: 'Failure', kind: error instanceof DiscoError ? error.kind : 'internal', message: messageOf(error) }
}
