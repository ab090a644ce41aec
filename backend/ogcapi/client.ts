import { setTimeout as sleep } from 'node:timers/promises'
import { type Json, isObject, parseJson } from '../../model/feature/json.js'
import { DiscoError } from '../../runtime/errors.js'
import { LimitCounter } from '../../runtime/limit-counter.js'

export const MAX_BODY_BYTES = 128 * 1024 * 1024
const MAX_ATTEMPTS = 3
const MAX_REDIRECTS = 5
const FIRST_BACKOFF_MS = 100
/** A Retry-After longer than this is not waited for: requests fail at once until it is over. */
const MAX_WAIT_MS = 5000
const MAX_PAUSE_MS = 3_600_000
const TRANSIENT_STATUSES = [429, 502, 503, 504]

export type JsonObject = Record<string, Json | undefined>

/** The objects in a member that should be a list of them. */
export function objectsIn(value: Json | undefined): JsonObject[] {
  return Array.isArray(value) ? value.filter(isObject) : []
}

/** The service answered, with an error status. */
export class StatusError extends DiscoError {
  constructor(
    readonly status: number,
    message: string
  ) {
    super('unavailable', message)
  }
}

/** Whether the fault lies with the one resource, and not with a service that is busy or down. */
export function isResourceFault(error: unknown): error is StatusError {
  return error instanceof StatusError && error.status !== 429 && error.status < 502
}

class BrokenConnection extends DiscoError {}

/** Fetches JSON from one service. Its credentials go to that origin alone, and into no message. */
export class OgcApiClient {
  /** Names the service in messages, without credentials. */
  readonly name: string
  /** The service's root, with no credentials or query, and no slash at its end. */
  readonly root: string
  readonly limits = new LimitCounter()
  private readonly origin: string
  /** The root URL's query parameters, often an API key. They are sent with every request. */
  private readonly fixedParameters: URLSearchParams
  private readonly headers: Record<string, string> = {
    accept: 'application/geo+json, application/json, application/schema+json'
  }
  private pausedUntil = 0

  constructor(
    location: string,
    private readonly timeoutMs: number
  ) {
    // An unescaped `/`, `?` or `#` would turn part of a password into a host or path, and messages show those.
    if (!URL.canParse(location) || /^[^/]*\/\/[^/?#@]*:[^/?#@]*[/?#][^=]*[^/=]@/.test(location)) {
      throw new DiscoError(
        'invalid',
        'the upstream URL is malformed: write it as https://host/path, and percent-encode a password'
      )
    }
    const url = new URL(location)
    this.origin = url.origin
    this.root = url.origin + url.pathname.replace(/\/+$/, '')
    this.name = `the upstream ${this.root}`
    this.fixedParameters = url.searchParams
    if (url.username !== '' || url.password !== '') {
      const bytes = `${url.username}:${url.password}`.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
        String.fromCharCode(parseInt(hex, 16))
      )
      this.headers.authorization = `Basic ${Buffer.from(bytes, 'latin1').toString('base64')}`
    }
  }

  url(path: string[], parameters: Record<string, string> = {}): URL {
    const url = new URL([this.root, ...path.map(encodeURIComponent)].join('/'))
    // Not every server reads `+` as a space.
    url.search = new URLSearchParams(parameters).toString().replaceAll('+', '%20')
    return url
  }

  /** A link's target, if it lies at the service's own origin. */
  follow(href: string, base: URL): URL | undefined {
    const url = URL.canParse(href, base.href) ? new URL(href, base) : undefined
    return url?.origin === this.origin && url.username === '' && url.password === '' ? url : undefined
  }

  /**
   * Retries after a broken connection or a transient error. `Retry-After` holds back every request, not only this one.
   */
  async get(url: URL, signal: AbortSignal): Promise<JsonObject> {
    for (let attempt = 1; ; attempt++) {
      try {
        await this.waitOutPause(signal)
        return await this.getOnce(url, signal)
      } catch (error) {
        signal.throwIfAborted()
        const isTransient =
          error instanceof BrokenConnection ||
          (error instanceof StatusError && TRANSIENT_STATUSES.includes(error.status))
        if (!isTransient || attempt === MAX_ATTEMPTS) throw error
        await sleep(FIRST_BACKOFF_MS * attempt, undefined, { signal }).catch(() => signal.throwIfAborted())
      }
    }
  }

  private async waitOutPause(signal: AbortSignal): Promise<void> {
    for (let waitMs; (waitMs = this.pausedUntil - Date.now()) > 0;) {
      if (waitMs > Math.min(MAX_WAIT_MS, this.timeoutMs)) {
        throw new DiscoError(
          'unavailable',
          `${this.name} asks not to be called for another ${Math.ceil(waitMs / 1000)} s`
        )
      }
      await sleep(waitMs, undefined, { signal })
    }
  }

  private async getOnce(url: URL, signal: AbortSignal): Promise<JsonObject> {
    signal.throwIfAborted()
    const request = new AbortController()
    const abort = (): void => request.abort()
    const timer = setTimeout(() => {
      this.limits.reached('backend.timeoutMs')
      abort()
    }, this.timeoutMs)
    signal.addEventListener('abort', abort)
    try {
      return await this.read(await this.fetch(url, request.signal), url.pathname)
    } catch (error) {
      if (error instanceof DiscoError) throw error
      if (request.signal.aborted)
        throw new DiscoError('unavailable', `${this.name} did not answer within ${this.timeoutMs} ms`)
      // The error's own text may quote the URL.
      const code = ((error as Error).cause as NodeJS.ErrnoException | undefined)?.code ?? 'the connection failed'
      throw new BrokenConnection('unavailable', `cannot reach ${this.name}: ${code}`)
    } finally {
      clearTimeout(timer)
      signal.removeEventListener('abort', abort)
      // Drops a body that was not read.
      abort()
    }
  }

  private async fetch(first: URL, signal: AbortSignal): Promise<Response> {
    let url = new URL(first)
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const missing = new URLSearchParams(
        [...this.fixedParameters].filter(([name]) => !url.searchParams.has(name))
      ).toString()
      url.search = [url.search.slice(1), missing].filter(part => part !== '').join('&')
      const response = await fetch(url, { headers: this.headers, redirect: 'manual', signal })
      const location = response.headers.get('location')
      if (response.status < 300 || response.status >= 400 || location === null) return response
      const target = this.follow(location, url)
      if (target === undefined)
        throw new DiscoError('unavailable', `${this.name} redirects to another origin: give that address as the source`)
      url = target
    }
    throw new DiscoError('unavailable', `${this.name} redirects more than ${MAX_REDIRECTS} times`)
  }

  private async read(response: Response, path: string): Promise<JsonObject> {
    const { status } = response
    if (!response.ok) {
      if (TRANSIENT_STATUSES.includes(status)) this.pause(response.headers.get('retry-after') ?? '')
      const hint = status === 401 || status === 403 ? ': check the credentials in the source URL' : ''
      throw new StatusError(status, `${this.name} answered ${status} for ${path}${hint}`)
    }
    const chunks: Uint8Array[] = []
    let byteCount = 0
    for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
      byteCount += chunk.length
      if (byteCount > MAX_BODY_BYTES) {
        this.limits.reached('upstream.bodyBytes')
        throw new DiscoError('unavailable', `${this.name} sent more than ${MAX_BODY_BYTES >> 20} MB for ${path}`)
      }
      chunks.push(chunk)
    }
    const body = tryJson(new TextDecoder().decode(Buffer.concat(chunks)))
    if (isObject(body)) return body
    throw new StatusError(status, `${this.name} sent no JSON object for ${path}: is this the root of an OGC API?`)
  }

  private pause(retryAfter: string): void {
    const delayMs = /^\d+$/.test(retryAfter) ? 1000 * Number(retryAfter) : Date.parse(retryAfter) - Date.now()
    if (delayMs > 0) this.pausedUntil = Math.max(this.pausedUntil, Date.now() + Math.min(delayMs, MAX_PAUSE_MS))
  }
}

function tryJson(text: string): Json | undefined {
  try {
    return parseJson(text)
  } catch {
    return undefined
  }
}
