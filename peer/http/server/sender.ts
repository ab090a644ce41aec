import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Log } from '../../../runtime/log.js'
import { askToReconnect, isResumingStream } from '../formats/event-stream.js'
import { BufferPool } from './buffer-pool.js'
import { isWeak, matchesTag } from './entity-tag.js'
import { Compressor } from './gzip/compressor.js'
import { type Counters, HTTP_LIMITS } from './limits.js'
import { PROBLEM_JSON, type Problem, unavailable } from './problem.js'
import type { Reply, WriteReply } from './reply.js'
import { inTurns } from './steps.js'
import { UnreadAnswers } from './unread-answers.js'

const MIN_COMPRESSED_BYTES = 1024

/** Puts replies on the wire: conditional requests, HEAD and compression. */
export class Sender {
  private readonly pool = new BufferPool()
  private readonly unread: UnreadAnswers
  private readonly compressor: Compressor
  private compressions = 0
  /** The last `Accept-Encoding`, which is nearly always the next one too. */
  private lastAccepted = { header: '', acceptsGzip: false }

  constructor(
    private readonly counters: Counters,
    log: Log
  ) {
    this.unread = new UnreadAnswers(counters)
    this.compressor = new Compressor(log)
  }

  /**
   * `common` alternates the names and values of headers. It returns a promise only if the body is not ready at once.
   * If it fails, it has sent nothing.
   */
  send(request: IncomingMessage, response: ServerResponse, reply: Reply, common: string[]): Promise<void> | undefined {
    if (!this.unread.admits(reply.byteLength))
      throw unavailable('Too many answers are waiting for their clients to read them.')
    const headers = common.slice()
    if (reply.tag === undefined) headers.push('Cache-Control', 'no-store')
    else headers.push('ETag', reply.tag, 'Cache-Control', 'no-cache')
    if (reply.headers !== undefined) headers.push(...reply.headers)
    const ifNoneMatch = request.headers['if-none-match']
    if (ifNoneMatch !== undefined && reply.tag !== undefined && matchesTag(ifNoneMatch, reply.tag)) {
      response.writeHead(304, headers).end()
      return
    }
    headers.push('Content-Type', reply.mediaType)
    const compress = this.shouldCompress(request, reply)
    if (request.method === 'HEAD') {
      headers.push(...(compress ? ['Content-Encoding', 'gzip'] : ['Content-Length', String(reply.byteLength)]))
      response.writeHead(200, headers).end()
      return
    }
    const buffer = this.pool.take(reply.byteLength)
    const body = buffer.subarray(0, reply.byteLength)
    const steps = reply.write(buffer)
    const chunks = after(steps && inTurns(steps, reply.limits), () => (compress ? this.compress(body, reply) : [body]))
    if (compress) headers.push('Content-Encoding', 'gzip')
    // After a failure the buffer is not reused, since zlib may still be reading it.
    return after(chunks instanceof Promise ? this.unread.holding(body.length, chunks) : chunks, ready => {
      if (compress) this.pool.give(buffer)
      this.sendBody(request, response, 200, headers, ready, compress ? undefined : () => this.pool.give(buffer))
    }) as Promise<void> | undefined
  }

  /** Unlike `send`, this ignores the limit on unsent bytes, because the write has already been committed. */
  sendWritten(
    request: IncomingMessage,
    response: ServerResponse,
    { status, headers: own, body }: WriteReply,
    headers: string[]
  ): void {
    headers.push(...own, 'Cache-Control', 'no-store')
    if (body === undefined) response.writeHead(status, headers).end()
    else this.sendBody(request, response, status, headers, [body])
  }

  sendProblem(response: ServerResponse, problem: Problem, headers: string[]): void {
    const { errors } = this.counters
    errors[problem.status] = (errors[problem.status] ?? 0) + 1
    if (problem.status === 503 && isResumingStream(response.req)) return askToReconnect(response, problem.json, headers)
    const body = Buffer.from(problem.json)
    response
      .writeHead(problem.status, [
        ...headers,
        ...problem.headers,
        'Cache-Control',
        'no-store',
        'Content-Type',
        PROBLEM_JSON,
        'Content-Length',
        String(body.length)
      ])
      .end(body)
  }

  private shouldCompress(request: IncomingMessage, reply: Reply): boolean {
    const header = request.headers['accept-encoding']?.toString()
    if (header === undefined || reply.byteLength < MIN_COMPRESSED_BYTES) return false
    if (header !== this.lastAccepted.header) this.lastAccepted = { header, acceptsGzip: acceptsGzip(header) }
    if (!this.lastAccepted.acceptsGzip) return false
    // A strong tag stands for one sequence of bytes.
    if (reply.tag !== undefined && !isWeak(reply.tag)) return false
    if (this.compressions < HTTP_LIMITS.compressions) return true
    this.counters.limits.reached('compressions')
    return false
  }

  private compress(body: Buffer, reply: Reply): Buffer[] | Promise<Buffer[]> {
    const chunks = this.compressor.gzip(body, reply)
    if (!(chunks instanceof Promise)) return chunks
    this.compressions++
    return chunks.finally(() => this.compressions--)
  }

  private sendBody(
    request: IncomingMessage,
    response: ServerResponse,
    status: number,
    headers: string[],
    chunks: Uint8Array[],
    onSent?: () => void
  ): void {
    if (request.socket.destroyed) return
    const byteLength = chunks.reduce((sum, { length }) => sum + length, 0)
    headers.push('Content-Length', String(byteLength))
    response.writeHead(status, headers)
    for (let i = 0; i < chunks.length - 1; i++) response.write(chunks[i])
    response.end(chunks.at(-1))
    // If the kernel took it all, the batch's next answer reuses the buffer while it is in the processor's cache.
    if (response.writableLength === 0) return onSent?.()
    if (onSent !== undefined) response.once('finish', onSent)
    this.unread.add(response, byteLength)
  }
}

/** Like `then`, but at once for a value that is there. */
function after<Value, Result>(
  value: Value | Promise<Value>,
  next: (value: Value) => Result | Promise<Result>
): Result | Promise<Result> {
  return value instanceof Promise ? value.then(next) : next(value)
}

function acceptsGzip(acceptEncoding: string): boolean {
  const codings = acceptEncoding
    .toLowerCase()
    .split(',')
    .map(coding => coding.split(';').map(part => part.trim()))
  const coding = codings.find(([name]) => name === 'gzip') ?? codings.find(([name]) => name === '*')
  return coding !== undefined && !/^q=0(\.0*)?$/.test(coding[1] ?? '')
}
