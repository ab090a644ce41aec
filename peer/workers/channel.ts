import type { Serializable } from 'node:child_process'
import { Socket } from 'node:net'
import { DiscoError, type ErrorKind, messageOf } from '../../runtime/errors.js'

/** Functions by name. Each takes at most one argument, which is a socket or can be cloned. */
type Calls<Names> = Record<keyof Names, (argument: never) => unknown>

type Message =
  | { id: number; name: string; argument?: unknown }
  | { id: number; result?: unknown; failure?: { kind?: ErrorKind; message: string } }

/** A child process as its parent sees it, or `process` in that child. */
interface Endpoint {
  send?: (message: Serializable, socket: Socket | undefined, options: object, sent: (error: unknown) => void) => unknown
  on: (event: 'message', listener: (message: Message, socket?: unknown) => void) => unknown
}

/** Calls in both directions between a process and its child, over Node's IPC channel. */
export class Channel<Theirs extends Calls<Theirs>, Ours extends Calls<Ours>> {
  private readonly pending = new Map<number, { resolve: (result: never) => void; reject: (error: Error) => void }>()
  private lastId = 0
  private closedBy?: Error

  constructor(
    private readonly endpoint: Endpoint,
    private readonly handlers: Ours
  ) {
    endpoint.on('message', (message, socket) => void this.receive(message, socket))
  }

  /** A socket stays open on this side too, so it can be given to another process if this call fails. */
  call<Name extends keyof Theirs & string>(
    name: Name,
    ...[argument]: Parameters<Theirs[Name]>
  ): Promise<Awaited<ReturnType<Theirs[Name]>>> {
    return new Promise((resolve, reject) => {
      if (this.closedBy !== undefined) throw this.closedBy
      const id = ++this.lastId
      this.pending.set(id, { resolve, reject })
      if ((argument as unknown) instanceof Socket) this.send({ id, name }, argument)
      else this.send({ id, name, argument })
    })
  }

  /** Fails the calls under way, and all later ones. */
  close(reason: Error): void {
    this.closedBy = reason
    for (const { reject } of this.pending.values()) reject(reason)
    this.pending.clear()
  }

  private async receive(message: Message, socket: unknown): Promise<void> {
    const { id } = message
    if ('name' in message) {
      try {
        this.send({
          id,
          result: await this.handlers[message.name as keyof Ours]((socket ?? message.argument) as never)
        })
      } catch (error) {
        this.send({
          id,
          failure: { kind: error instanceof DiscoError ? error.kind : undefined, message: messageOf(error) }
        })
      }
      return
    }
    const { result, failure } = message
    const call = this.pending.get(id)
    this.pending.delete(id)
    if (failure === undefined) call?.resolve(result as never)
    else
      call?.reject(
        failure.kind === undefined ? new Error(failure.message) : new DiscoError(failure.kind, failure.message)
      )
  }

  /** A send fails only if the other process has ended, which its owner learns from the process itself. */
  private send(message: Message, socket?: Socket): void {
    this.endpoint.send?.(message, socket, { keepOpen: true }, () => {})
  }
}
