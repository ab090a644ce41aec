import type { IncomingMessage, ServerResponse } from 'node:http'
import { constants, gzip } from 'node:zlib'
import { BufferPool } from './buffer-pool.js'
import { matchesTag } from './entity-tag.js'
import { type Counters, HTTP_LIMITS } from './limits.js'
import { PROBLEM_JSON, type Problem, unavailable } from './problem.js'
import type { Reply } from './reply.js'

const MIN_COMPRESSED_BYTES = 1024

/** Puts replies on the wire: conditional requests, HEAD, compression, and the bound on what waits for slow readers. */
export class Sender {
  private readonly pool = new BufferPool()
  private compressions = 0

  constructor (private readonly counters: Counters) {}

  /** `headers` alternates names and values, and is added to. */
  send (request: IncomingMessage, response: ServerResponse, reply: Reply, headers: string[]): void {
    if (this.counters.unsentBytes > HTTP_LIMITS.unsentBytes) {
      this.counters.reach('unsentBytes')
      throw unavailable('Too many answers are waiting for their clients to read them.')
    }
    headers.push('ETag', reply.tag, 'Cache-Control', 'no-cache')
    if (reply.cacheStatus !== undefined) headers.push('Cache-Status', reply.cacheStatus)
    const ifNoneMatch = request.headers['if-none-match']
    if (ifNoneMatch !== undefined && matchesTag(ifNoneMatch, reply.tag)) {
      response.writeHead(304, headers).end()
      return
    }
    headers.push('Content-Type', reply.mediaType)
    const compress = this.shouldCompress(request, reply)
    if (request.method === 'HEAD') {
      headers.push(...compress ? ['Content-Encoding', 'gzip'] : ['Content-Length', String(reply.byteLength)])
      response.writeHead(200, headers).end()
      return
    }
    const buffer = this.pool.take(reply.byteLength)
    reply.write(buffer)
    const body = buffer.subarray(0, reply.byteLength)
    if (!compress) {
      this.sendBody(request, response, headers, body, () => this.pool.give(buffer))
      return
    }
    this.compressions++
    // A chunk that holds the whole result takes one trip to the thread pool.
    gzip(body, { level: constants.Z_BEST_SPEED, chunkSize: Math.max(4096, body.length >> 2) }, (error, compressed) => {
      this.compressions--
      if (error === null) headers.push('Content-Encoding', 'gzip')
      this.sendBody(request, response, headers, error === null ? compressed : body, () => this.pool.give(buffer))
    })
  }

  sendProblem (response: ServerResponse, problem: Problem, headers: string[]): void {
    const body = Buffer.from(problem.json)
    response.writeHead(problem.status, [
      ...headers, ...problem.headers, 'Cache-Control', 'no-store', 'Content-Type', PROBLEM_JSON, 'Content-Length', String(body.length)
    ]).end(body)
  }

  private shouldCompress (request: IncomingMessage, reply: Reply): boolean {
    const acceptEncoding = request.headers['accept-encoding']
    if (acceptEncoding === undefined || reply.byteLength < MIN_COMPRESSED_BYTES || !acceptsGzip(String(acceptEncoding))) return false
    if (this.compressions < HTTP_LIMITS.compressions) return true
    this.counters.reach('compressions')
    return false
  }

  private sendBody (request: IncomingMessage, response: ServerResponse, headers: string[], body: Buffer, onSent: () => void): void {
    if (request.destroyed) return
    headers.push('Content-Length', String(body.length))
    response.writeHead(200, headers).end(body, onSent)
    if (response.writableLength === 0) return
    let unsentBytes = body.length
    this.counters.unsentBytes += unsentBytes
    const release = (): void => {
      this.counters.unsentBytes -= unsentBytes
      unsentBytes = 0
    }
    // A pipelined response that never got the socket emits nothing, but its request closes with the connection.
    request.once('close', release)
    response.once('close', release).setTimeout(HTTP_LIMITS.stalledReaderMs, () => {
      this.counters.reach('stalledReaderMs')
      response.destroy()
    })
  }
}

function acceptsGzip (acceptEncoding: string): boolean {
  const codings = acceptEncoding.toLowerCase().split(',').map(coding => coding.split(';').map(part => part.trim()))
  const coding = codings.find(([name]) => name === 'gzip') ?? codings.find(([name]) => name === '*')
  return coding !== undefined && !/^q=0(\.0*)?$/.test(coding[1] ?? '')
}
