import { once } from 'node:events'
import { promisify } from 'node:util'
import { constants, createGzip, gzip } from 'node:zlib'
import type { Pack } from '../../../../model/feature/pack.js'
import { messageOf } from '../../../../runtime/errors.js'
import { Job, type JobLimits } from '../../../../runtime/job.js'
import type { Log } from '../../../../runtime/log.js'
import { systemClock } from '../../../../runtime/system-clock.js'
import type { FeatureList } from '../../formats/feature-list.js'
import type { Reply } from '../reply.js'
import { STEP_BYTES, inTurns } from '../steps.js'
import { awaitsDeflating, deflatePacks, deflatedOf, isTiny } from './deflated-pack.js'
import { CAN_SPLICE, spliceGzip } from './splice.js'

/** A page is spliced if its packs keep bits for this many times the bytes for which they keep none. */
const MIN_KEPT_RATIO = 3
/** zlib is given this much at once, and is not stopped within it. */
const ZLIB_PIECE_BYTES = 4 * STEP_BYTES

const gzipWhole = promisify(gzip)

/** Gzips replies: from the bits that cached packs keep, and by zlib until they have them. */
export class Compressor {
  private isDeflatingPacks = false

  constructor(private readonly log: Log) {}

  /** The stream in chunks. It returns a promise only if it has to wait. */
  gzip(body: Buffer, { features, limits }: Pick<Reply, 'features' | 'limits'>): Buffer[] | Promise<Buffer[]> {
    return CAN_SPLICE && features !== undefined && this.prepare(features.list)
      ? inTurns(spliceGzip(body, features.list, features.offset), limits)
      : gzipByZlib(body, limits)
  }

  /** Whether the list is ready to be spliced. Its packs that lack bits get them in the background. */
  private prepare({ runs: { packs, bounds }, lengths }: FeatureList): boolean {
    let keptBytes = 0
    let otherBytes = 0
    let awaiting: Set<Pack> | undefined
    for (let i = 0; i < packs.length; i++) {
      const pack = packs[i]
      const deflated = deflatedOf(pack)
      const bytes = pack.offsets[bounds[2 * i + 1]] - pack.offsets[bounds[2 * i]]
      if (deflated !== undefined && (lengths === undefined || deflated.survivesChoice)) keptBytes += bytes
      else if (!isTiny(pack)) otherBytes += bytes
      // Nothing queues: a pack that is passed over now is met again if it is in demand.
      if (deflated === undefined && !this.isDeflatingPacks && awaitsDeflating(pack)) (awaiting ??= new Set()).add(pack)
    }
    if (awaiting !== undefined) void this.deflateInBackground(awaiting)
    return keptBytes > MIN_KEPT_RATIO * otherBytes
  }

  private async deflateInBackground(packs: Set<Pack>): Promise<void> {
    this.isDeflatingPacks = true
    try {
      await new Job(systemClock).pause()
      await inTurns(deflatePacks(packs))
    } catch (error) {
      this.log.error({ error: messageOf(error) }, 'cannot deflate cached features')
    } finally {
      this.isDeflatingPacks = false
    }
  }
}

async function gzipByZlib(body: Buffer, limits: JobLimits | undefined): Promise<Buffer[]> {
  // A chunk that holds a piece's whole result takes one trip to the thread pool.
  const chunkSize = Math.max(4096, Math.min(body.length, ZLIB_PIECE_BYTES) >> 2)
  const options = { level: constants.Z_BEST_SPEED, chunkSize }
  if (body.length <= ZLIB_PIECE_BYTES) return [await gzipWhole(body, options)]
  const job = new Job(systemClock, limits)
  const chunks: Buffer[] = []
  const stream = createGzip(options).on('data', (chunk: Buffer) => chunks.push(chunk))
  try {
    for (let at = 0; at < body.length; at += ZLIB_PIECE_BYTES) {
      job.check()
      if (!stream.write(body.subarray(at, at + ZLIB_PIECE_BYTES))) await once(stream, 'drain')
    }
    await once(stream.end(), 'end')
    return chunks
  } finally {
    stream.destroy()
  }
}
