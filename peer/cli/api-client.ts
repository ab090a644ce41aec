import type { IncomingMessage } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'
import { type Json, parseJson } from '../../model/feature/json.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { readSecret } from './variables.js'

export interface JsonResponse {
  body: Record<string, Json>
  cacheStatus: string | undefined
}

const IDLE_TIMEOUT_MS = 120_000
/** A peer sends an event stream at least three keep-alives in this time. */
const STREAM_IDLE_TIMEOUT_MS = 45_000

/** Reads a peer's HTTP API. It avoids `fetch`, which is slow to load and refuses some ports. */
export class ApiClient {
  private readonly root: string
  private readonly token = readSecret('DISCO_READ_TOKEN')
  private hasWarned = false

  constructor(
    url: string,
    private readonly maxAgeSeconds?: string
  ) {
    const text = url.includes('://') ? url : `http://${url}`
    const parsed = URL.canParse(text) && !url.startsWith('/') ? new URL(text) : undefined
    if (parsed === undefined || !/^https?:$/.test(parsed.protocol)) {
      throw new DiscoError(
        'invalid',
        `--url must be a peer's HTTP address, such as http://127.0.0.1:8080, not "${url}".`
      )
    }
    this.root = parsed.origin + parsed.pathname.replace(/\/+$/, '')
  }

  /** The JSON at `path`, which must have the member `expected`. */
  async get(path: string, expected: string): Promise<JsonResponse> {
    const headers = {
      'Accept-Encoding': 'gzip',
      ...(this.maxAgeSeconds !== undefined && { 'Cache-Control': `max-age=${this.maxAgeSeconds}` })
    }
    const response = await this.open(path, headers, IDLE_TIMEOUT_MS)
    const body = await this.read(response)
    if (body?.stale === true && !this.hasWarned) {
      this.hasWarned = true
      process.stderr.write(
        `disco: the answer is stale, ${response.headers.age} s old, because the peer cannot reach its source. ` +
          '--max-age makes that an error.\n'
      )
    }
    if (response.statusCode === 200 && body?.[expected] !== undefined)
      return { body, cacheStatus: response.headers['cache-status']?.toString() }
    throw this.errorFor(response, body)
  }

  /** Opens the stream of server-sent events at `path`. */
  async listen(path: string, cursor: string | undefined): Promise<IncomingMessage> {
    if (cursor !== undefined && !/^[!-~]*$/.test(cursor))
      throw new DiscoError('invalid', '--cursor must be the cursor of an event that was printed.')
    const response = await this.open(
      path,
      cursor === undefined ? {} : { 'Last-Event-ID': cursor },
      STREAM_IDLE_TIMEOUT_MS
    )
    if (response.statusCode === 200 && response.headers['content-type']?.startsWith('text/event-stream') === true)
      return response
    throw this.errorFor(response, await this.read(response))
  }

  private async open(
    path: string,
    ownHeaders: Record<string, string>,
    idleTimeoutMs: number
  ): Promise<IncomingMessage> {
    const { get } = this.root.startsWith('https:') ? await import('node:https') : await import('node:http')
    const headers = { ...ownHeaders, ...(this.token === undefined ? {} : { Authorization: `Bearer ${this.token}` }) }
    return new Promise<IncomingMessage>((resolve, reject) => {
      const request = get(this.root + path, { headers, timeout: idleTimeoutMs }, resolve).on('error', reject)
      request.on('timeout', () => request.destroy(new Error(`silent for ${idleTimeoutMs / 1000} s`)))
    }).catch(error => {
      throw this.unreachable(error)
    })
  }

  private async read(response: IncomingMessage): Promise<Record<string, Json> | undefined> {
    try {
      const bytes = await buffer(response)
      return parseObject((response.headers['content-encoding'] === 'gzip' ? gunzipSync(bytes) : bytes).toString())
    } catch (error) {
      throw this.unreachable(error)
    }
  }

  private errorFor({ statusCode, statusMessage }: IncomingMessage, body: Record<string, Json> | undefined): DiscoError {
    if (statusCode === 401 && this.token === undefined)
      return new DiscoError('refused', 'This peer needs its read token. Set DISCO_READ_TOKEN.')
    if (typeof body?.detail === 'string')
      return new DiscoError(statusCode === 503 ? 'unavailable' : 'invalid', body.detail)
    return new DiscoError(
      'unavailable',
      `${this.root} does not answer as a peer would (${statusCode} ${statusMessage}). Check --url.`
    )
  }

  private unreachable(error: unknown): DiscoError {
    const cause = (error as NodeJS.ErrnoException).code === 'ECONNREFUSED' ? 'connection refused' : messageOf(error)
    return new DiscoError(
      'unavailable',
      `No peer answers at ${this.root} (${cause}). Start one with "disco peer", or check --url.`
    )
  }
}

function parseObject(text: string): Record<string, Json> | undefined {
  try {
    return Object(parseJson(text)) as Record<string, Json>
  } catch {
    return undefined
  }
}
