import type { IncomingMessage } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'
import { DiscoError, messageOf } from '../../model/errors.js'
import { type Json, parseJson } from '../../model/json.js'
import { readSecret } from './variables.js'

export interface Received {
  body: Record<string, Json>
  cacheStatus: string | undefined
}

const SILENCE_MS = 120_000

/** Reads a peer's HTTP API. It avoids `fetch`, which is slow to load and refuses some ports. */
export class Client {
  private readonly root: string
  private readonly token = readSecret('DISCO_READ_TOKEN')
  private hasWarned = false

  constructor (url: string, private readonly maxAgeSeconds?: string) {
    const text = url.includes('://') ? url : `http://${url}`
    const parsed = URL.canParse(text) && !url.startsWith('/') ? new URL(text) : undefined
    if (parsed === undefined || !/^https?:$/.test(parsed.protocol)) {
      throw new DiscoError('invalid', `--url must be a peer's HTTP address, such as http://127.0.0.1:8080, not "${url}".`)
    }
    this.root = parsed.origin + parsed.pathname.replace(/\/+$/, '')
  }

  /** The JSON at `path`, which must have the member `expected`. */
  async get (path: string, expected: string): Promise<Received> {
    const { response, text } = await this.exchange(path)
    const body = parseObject(text)
    const { statusCode, statusMessage, headers } = response
    if (body?.stale === true && !this.hasWarned) {
      this.hasWarned = true
      process.stderr.write(`disco: the answer is stale, ${headers.age} s old, because the peer cannot reach its source. --max-age makes that an error.\n`)
    }
    if (statusCode === 200 && body?.[expected] !== undefined) return { body, cacheStatus: headers['cache-status']?.toString() }
    if (statusCode === 401 && this.token === undefined) throw new DiscoError('refused', 'This peer needs its read token. Set DISCO_READ_TOKEN.')
    if (typeof body?.detail === 'string') throw new DiscoError('invalid', body.detail)
    throw new DiscoError('unavailable', `${this.root} does not answer as a peer would (${statusCode} ${statusMessage}). Check --url.`)
  }

  private async exchange (path: string): Promise<{ response: IncomingMessage, text: string }> {
    const { get } = this.root.startsWith('https:') ? await import('node:https') : await import('node:http')
    const headers = {
      'Accept-Encoding': 'gzip',
      ...this.token !== undefined && { Authorization: `Bearer ${this.token}` },
      ...this.maxAgeSeconds !== undefined && { 'Cache-Control': `max-age=${this.maxAgeSeconds}` }
    }
    try {
      const response = await new Promise<IncomingMessage>((resolve, reject) => {
        const request = get(this.root + path, { headers, timeout: SILENCE_MS }, resolve).on('error', reject)
        request.on('timeout', () => request.destroy(new Error(`silent for ${SILENCE_MS / 1000} s`)))
      })
      const bytes = await buffer(response)
      return { response, text: (response.headers['content-encoding'] === 'gzip' ? gunzipSync(bytes) : bytes).toString() }
    } catch (error) {
      const cause = (error as NodeJS.ErrnoException).code === 'ECONNREFUSED' ? 'connection refused' : messageOf(error)
      throw new DiscoError('unavailable', `No peer answers at ${this.root} (${cause}). Start one with "disco peer", or check --url.`)
    }
  }
}

function parseObject (text: string): Record<string, Json> | undefined {
  try {
    return Object(parseJson(text)) as Record<string, Json>
  } catch {
    return undefined
  }
}
