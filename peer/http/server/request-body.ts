import type { IncomingMessage, ServerResponse } from 'node:http'
import { type Json, parseJson } from '../../../model/feature/json.js'
import { DiscoError, messageOf, quote } from '../../../runtime/errors.js'
import { type Counters, HTTP_LIMITS } from './limits.js'
import { Problem, unavailable } from './problem.js'
import { JSON_TYPE } from './reply.js'

const LINGER_MS = 2000
const utf8 = new TextDecoder('utf-8', { fatal: true })

/** A request's body. Its bytes count against `heldBodyBytes` from their arrival until `release`. */
export class RequestBody {
  private heldBytes = 0

  constructor(
    private readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    private readonly counters: Counters
  ) {}

  /**
   * Reads and parses the body. The headers are checked first, so that a bad request is refused before a byte is read.
   * Plain `application/json` is accepted in place of any `mediaType`.
   */
  async json(mediaType: string): Promise<Json> {
    const { headers } = this.request
    const given = headers['content-type']?.split(';', 1)[0].trim().toLowerCase()
    if (given === undefined)
      throw new DiscoError('invalid', `The request needs a body, and "Content-Type: ${mediaType}".`)
    if (given !== mediaType && given !== JSON_TYPE)
      throw new Problem(415, `The Content-Type must be ${mediaType}, not ${quote(given)}.`)
    if ((headers['content-encoding'] ?? 'identity') !== 'identity')
      throw new Problem(415, 'The body must not be compressed.')
    if (Number(headers['content-length']) > HTTP_LIMITS.bodyBytes) throw this.tooLarge()
    if (headers.expect !== undefined) this.response.writeContinue()
    const bytes = await this.read()
    try {
      return parseJson(utf8.decode(bytes))
    } catch (error) {
      throw new DiscoError('invalid', `The body is not JSON in UTF-8: ${messageOf(error)}.`)
    }
  }

  /** Call it once the request is answered. */
  release(): void {
    const { request } = this
    this.counters.heldBodyBytes -= this.heldBytes
    this.heldBytes = 0
    // Closing while the client still sends would reset the connection, and it would never see the reason.
    if (!request.complete) setTimeout(() => request.complete || request.socket.destroy(), LINGER_MS).unref()
  }

  private read(): Promise<Buffer> {
    const { request, counters } = this
    return new Promise((resolve, reject) => {
      const chunks: Buffer[] = []
      const stop = (problem: Problem): void => {
        request.off('data', take)
        chunks.length = 0
        reject(problem)
      }
      const take = (chunk: Buffer): void => {
        if (this.heldBytes + chunk.length > HTTP_LIMITS.bodyBytes) return stop(this.tooLarge())
        if (counters.heldBodyBytes + chunk.length > HTTP_LIMITS.heldBodyBytes) {
          counters.limits.reached('heldBodyBytes')
          return stop(unavailable('Nothing was written: too many other writes are under way.'))
        }
        this.heldBytes += chunk.length
        counters.heldBodyBytes += chunk.length
        chunks.push(chunk)
      }
      request
        .on('data', take)
        .once('end', () => resolve(Buffer.concat(chunks)))
        .once('close', () => {
          if (!request.readableEnded) stop(new Problem(400, 'The body was cut short.'))
        })
    })
  }

  private tooLarge(): Problem {
    this.counters.limits.reached('bodyBytes')
    return new Problem(413, `The body exceeds the limit of ${HTTP_LIMITS.bodyBytes} bytes.`)
  }
}
