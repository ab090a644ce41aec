import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { z } from 'zod'
import { DiscoError, messageOf } from '../runtime/errors.js'

/** A data folder that this peer alone holds. */
export interface DataDir {
  readonly identitySeed: Uint8Array
  /** The libp2p port that was picked for it last time. */
  readonly earlierPort: number | undefined
  rememberPort: (port: number) => void
  release: () => void
}

const IDENTITY_VERSION = 1

const identitySchema = z.object({
  version: z.literal(IDENTITY_VERSION),
  seed: z.string().regex(/^[\da-f]{64}$/),
  port: z.int().min(1).max(65535).optional()
})

type Identity = z.output<typeof identitySchema>

export async function openDataDir(path: string): Promise<DataDir> {
  let release: (() => void) | undefined
  try {
    mkdirSync(path, { recursive: true, mode: 0o700 })
    release = await lock(path)
    const file = join(path, 'identity.json')
    if (!existsSync(file)) writeIdentity(file, { version: IDENTITY_VERSION, seed: randomBytes(32).toString('hex') })
    const identity = readIdentity(file)
    return {
      identitySeed: Buffer.from(identity.seed, 'hex'),
      earlierPort: identity.port,
      rememberPort: port => writeIdentity(file, { ...identity, port }),
      release
    }
  } catch (error) {
    release?.()
    if (error instanceof DiscoError) throw error
    const cause = (error as NodeJS.ErrnoException).code === 'EEXIST' ? 'it is a file, not a folder' : messageOf(error)
    throw new DiscoError('invalid', `Cannot use ${path} as the data folder: ${cause}.`, { cause: error })
  }
}

/**
 * Locks the folder through SQLite, because Node has no file locks. The system releases such a lock when its process
 * dies, so it is never stale. A process id in a file could by now belong to another process, or to another container.
 */
async function lock(path: string): Promise<() => void> {
  const { default: Database } = await import('libsql')
  const database = new Database(join(path, 'peer.lock'), { timeout: 0 })
  try {
    database.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE')
  } catch (error) {
    database.close()
    if ((error as { code?: string }).code !== 'SQLITE_BUSY') throw error
    throw new DiscoError(
      'invalid',
      `Another peer is running on the data folder ${path}. Give each peer its own --data-dir.`
    )
  }
  return () => {
    database.exec('ROLLBACK')
    database.close()
  }
}

function readIdentity(file: string): Identity {
  const text = readFileSync(file, 'utf8')
  let stored: unknown
  try {
    stored = JSON.parse(text)
    return identitySchema.parse(stored)
  } catch {
    const isNewer = z.object({ version: z.number().gt(IDENTITY_VERSION) }).safeParse(stored).success
    const cause = isNewer ? 'was written by a newer DiSCO. Upgrade' : 'is damaged. Restore it'
    throw new DiscoError('invalid', `${file} ${cause}, or delete it to start under a new identity.`)
  }
}

function writeIdentity(file: string, identity: Identity): void {
  writeFileSync(`${file}.new`, `${JSON.stringify(identity)}\n`, { mode: 0o600, flush: true })
  renameSync(`${file}.new`, file)
}
