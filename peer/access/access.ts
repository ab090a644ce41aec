import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'

export interface TokenSettings {
  /** Without it, anyone may read. */
  readToken?: string
  /** Writes are off without it. It also lets its holders read. */
  writeToken?: string
}

/** Who is asking, and what they may do. */
export interface Principal {
  /** Which token was presented. Callers use it to explain a refusal. */
  readonly credential: 'none' | 'wrong' | 'read-token' | 'write-token'
  readonly mayRead: boolean
  readonly mayWrite: boolean
}

/** What the API's descriptions say about access. */
export type AccessRules = Pick<Access, 'needsToken' | 'takesWrites'>

const READER: Principal = { credential: 'read-token', mayRead: true, mayWrite: false }
const WRITER: Principal = { credential: 'write-token', mayRead: true, mayWrite: true }
const BEARER = /^Bearer +(.+)$/i

/**
 * Turns a token into a principal, for the HTTP API and the gateway alike. It refuses nothing itself: each caller does
 * that in its own protocol's terms.
 */
export class Access {
  readonly needsToken: boolean
  readonly takesWrites: boolean
  private readonly readDigest: Buffer | undefined
  private readonly writeDigest: Buffer | undefined
  private readonly anonymous: Principal
  private readonly unrecognised: Principal

  constructor({ readToken, writeToken }: TokenSettings) {
    this.needsToken = readToken !== undefined
    this.takesWrites = writeToken !== undefined
    this.readDigest = readToken === undefined ? undefined : digest(readToken)
    this.writeDigest = writeToken === undefined ? undefined : digest(writeToken)
    this.anonymous = { credential: 'none', mayRead: !this.needsToken, mayWrite: false }
    this.unrecognised = { ...this.anonymous, credential: 'wrong' }
  }

  authenticate(token: string | undefined): Principal {
    if (token === undefined) return this.anonymous
    if (!this.needsToken && !this.takesWrites) return this.unrecognised
    const given = digest(token)
    if (isSame(given, this.writeDigest)) return WRITER
    return isSame(given, this.readDigest) ? READER : this.unrecognised
  }
}

/** The token in `Authorization: Bearer TOKEN`. Any other scheme counts as no token. */
export function bearerToken({ authorization }: IncomingHttpHeaders): string | undefined {
  return authorization === undefined ? undefined : BEARER.exec(authorization)?.[1]
}

/** Digests all have the same length, so the time that this takes reveals neither a token's content nor its length. */
function isSame(given: Buffer, expected: Buffer | undefined): boolean {
  return expected !== undefined && timingSafeEqual(given, expected)
}

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest()
}
