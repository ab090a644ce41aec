import { createHash } from 'node:crypto'
import { type BigIntStats, createReadStream } from 'node:fs'
import { access, constants, open, stat } from 'node:fs/promises'
import { basename } from 'node:path'
import { type Readable, pipeline } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { DiscoError, messageOf } from '../../runtime/errors.js'

const HEAD_BYTES = 256 * 1024
const CHUNK_BYTES = 64 * 1024

/** A source file's content, unzipped if it is gzip. It can be read any number of times, and is never written. */
export class InputFile {
  readonly name: string
  /** The first bytes of the content, from which its format is detected. */
  head: Buffer = Buffer.alloc(0)

  private constructor(
    readonly path: string,
    private readonly size: number,
    readonly isGzip: boolean
  ) {
    this.name = collectionNameOf(path)
  }

  static async open(path: string): Promise<InputFile> {
    const handle = await open(path)
    const [{ buffer }, { size }] = await Promise.all([handle.read(Buffer.alloc(2), 0, 2, 0), handle.stat()]).finally(
      () => handle.close()
    )
    const input = new InputFile(path, size, buffer[0] === 0x1f && buffer[1] === 0x8b)
    for await (const chunk of input.chunks()) {
      input.head = Buffer.concat([input.head, chunk])
      if (input.head.length >= HEAD_BYTES) break
    }
    return input
  }

  async *chunks(progress?: (fraction: number) => void): AsyncGenerator<Buffer, void> {
    const file = createReadStream(this.path, { highWaterMark: CHUNK_BYTES })
    // A failure reaches the loop below, through the last stream.
    const content: Readable = this.isGzip ? pipeline(file, createGunzip({ chunkSize: CHUNK_BYTES }), () => {}) : file
    try {
      for await (const chunk of content) {
        yield chunk as Buffer
        progress?.(file.bytesRead / this.size)
      }
    } catch (error) {
      if (!String((error as NodeJS.ErrnoException).code).startsWith('Z_')) throw error
      throw new DiscoError('invalid', `the gzip data is truncated or damaged (${messageOf(error)})`)
    }
  }
}

/** The file's name without its extensions: `aachen` for `aachen.osm.pbf`, `roads-1.2` for `roads-1.2.csv.gz`. */
export function collectionNameOf(path: string): string {
  const name = basename(path)
  return name.replace(/(\.[a-z][a-z\d]*)+$/i, '') || name
}

/** The journal files in which SQLite keeps a GeoPackage's latest changes until they are merged into it. */
export async function journalsOf(path: string): Promise<Array<{ suffix: string; stats: BigIntStats }>> {
  const found = await Promise.all(
    ['-wal', '-journal'].map(async suffix => {
      const stats = await stat(path + suffix, { bigint: true }).catch(() => undefined)
      return stats?.isFile() === true && stats.size > 0n ? [{ suffix, stats }] : []
    })
  )
  return found.flat()
}

/** The file's size, times and inode as text, which changes whenever the file does. Throws if it is no readable file. */
export async function signatureOfFile(path: string): Promise<string> {
  let stats: BigIntStats
  try {
    stats = await stat(path, { bigint: true })
    await access(path, constants.R_OK)
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException
    if (code === 'ENOENT' || code === 'ENOTDIR') throw new DiscoError('not-found', `there is no file ${path}`)
    throw new DiscoError(
      'invalid',
      `cannot read ${path}: ${code === 'EACCES' ? 'permission denied' : messageOf(error)}`
    )
  }
  if (stats.isDirectory()) throw new DiscoError('invalid', `${path} is a directory: name a file in it`)
  if (!stats.isFile())
    throw new DiscoError('invalid', `${path} is a pipe or a device: save its content to a file first`)
  const all = [stats, ...(await journalsOf(path)).map(journal => journal.stats)]
  return all.map(({ size, mtimeNs, ctimeNs, ino }) => [size, mtimeNs, ctimeNs, ino].join()).join(' ')
}

export async function hashOfFile(path: string, signal?: AbortSignal): Promise<string> {
  const hash = createHash('sha256')
  // One buffer for the whole file: the peer's memory must not grow with it.
  const buffer = Buffer.allocUnsafe(4 * CHUNK_BYTES)
  for (const suffix of ['', ...(await journalsOf(path)).map(journal => journal.suffix)]) {
    const handle = await open(path + suffix)
    try {
      for (let size; (size = (await handle.read(buffer)).bytesRead) > 0;) {
        signal?.throwIfAborted()
        hash.update(buffer.subarray(0, size))
      }
    } finally {
      await handle.close()
    }
  }
  return hash.digest('hex')
}
