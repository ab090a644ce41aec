import { Job } from '../../../runtime/job.js'
import { systemClock } from '../../../runtime/system-clock.js'
import type { Call } from '../server/call.js'

const LONG_FILTER_CHARACTERS = 4096

/**
 * Parses a request's parameters. Parsing a long filter takes one long step, and compiling it another, so each gets a
 * turn of its own. It returns a promise only then.
 */
export function parseInTurns<Parsed>({ target, signal }: Call, parse: () => Parsed): Parsed | Promise<Parsed> {
  if ((target.parameters.get('filter')?.length ?? 0) < LONG_FILTER_CHARACTERS) return parse()
  const job = new Job(systemClock, { signal })
  return job.pause().then(async () => {
    const parsed = parse()
    await job.pause()
    return parsed
  })
}
