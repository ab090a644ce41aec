import type { IncomingMessage, ServerResponse } from 'node:http'
import { constants, gzip } from 'node:zlib'
import { askToReconnect, isResumingStream } from '../formats/event-stream.js'
import { BufferPool } from './buffer-pool.js'
import { isWeak, matchesTag } from './entity-tag.js'
import { type Counters, HTTP_LIMITS } from './limits.js'
import { PROBLEM_JSON, type Problem, unavailable } from './problem.js'
import type { Reply, WriteReply } from './reply.js'
import { UnreadAnswers } from './unread-answers.js'

const MIN_COMPRESSED_BYTES = 1024

/** Puts replies on the wire: conditional requests, HEAD and compression. */
export class Sender {
  private readonly pool = new BufferPool()
  private readonly unread: UnreadAnswers
  private compressions = 0

  constructor(private readonly counters: Counters) {
    this.unread = new UnreadAnswers(counters)
  }

  /** `headers` alternates names and values, and is added to. */
  send(request: IncomingMessage, response: ServerResponse, reply: Reply, headers: string[]): void {
    if (!this.unread.admits(reply.byteLength))
      throw unavailable('Too many answers are waiting for their clients to read them.')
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
    reply.write(buffer)
    const body = buffer.subarray(0, reply.byteLength)
    if (!compress) {
      this.sendBody(request, response, 200, headers, body, () => this.pool.give(buffer))
      return
    }
    this.compressions++
    // A chunk that holds the whole result takes one trip to the thread pool.
    gzip(body, { level: constants.Z_BEST_SPEED, chunkSize: Math.max(4096, body.length >> 2) }, (error, compressed) => {
      this.compressions--
      if (error === null) headers.push('Content-Encoding', 'gzip')
      this.sendBody(request, response, 200, headers, error === null ? compressed : body, () => this.pool.give(buffer))
    })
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
    else this.sendBody(request, response, status, headers, body)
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
    const acceptEncoding = request.headers['accept-encoding']
    if (acceptEncoding === undefined || reply.byteLength < MIN_COMPRESSED_BYTES || !acceptsGzip(String(acceptEncoding)))
      return false
    // A strong tag stands for one sequence of bytes.
    if (reply.tag !== undefined && !isWeak(reply.tag)) return false
    if (this.compressions < HTTP_LIMITS.compressions) return true
    this.counters.limits.reached('compressions')
    return false
  }

  private sendBody(
    request: IncomingMessage,
    response: ServerResponse,
    status: number,
    headers: string[],
    body: Uint8Array,
    onSent?: () => void
  ): void {
    if (request.socket.destroyed) return
    headers.push('Content-Length', String(body.length))
    response.writeHead(status, headers).end(body)
    // If the kernel took it all, the batch's next answer reuses the buffer while it is in the processor's cache.
    if (response.writableLength === 0) return onSent?.()
    if (onSent !== undefined) response.once('finish', onSent)
    this.unread.add(response, body.length)
  }
}

function acceptsGzip(acceptEncoding: string): boolean {
  const codings = acceptEncoding
    .toLowerCase()
    .split(',')
    .map(coding => coding.split(';').map(part => part.trim()))
  const coding = codings.find(([name]) => name === 'gzip') ?? codings.find(([name]) => name === '*')
  return coding !== undefined && !/^q=0(\.0*)?$/.test(coding[1] ?? '')
}
