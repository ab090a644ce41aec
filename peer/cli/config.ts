import { dirname, resolve } from 'node:path'
import { z } from 'zod'
import { parseDurationMs } from '../../runtime/durations.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { parseSizeBytes } from '../../runtime/sizes.js'
import { LOG_FORMATS, LOG_LEVELS, MAX_WORKERS } from '../defaults.js'
import {
  type LogSettings,
  MAX_DRAIN_MS,
  MAX_STALENESS_MS,
  type PeerOptions,
  check,
  settingsSchema
} from '../options.js'
import { automaticWorkers } from '../workers/plan.js'
import { readSecret, readText } from './variables.js'

type Config = Omit<
  PeerOptions,
  | 'cacheBytes'
  | 'drainMs'
  | 'maxStalenessMs'
  | 'revalidateAfterMs'
  | 'secret'
  | 'readToken'
  | 'writeToken'
  | 'log'
  | 'onProgress'
  | 'signal'
> &
  LogSettings & {
    cache?: string
    drain?: string
    maxStaleness?: string
    revalidateAfter?: string
    workers?: string | number
  }

/** The flags of `disco peer` and their variables. Those not given are absent. */
export type PeerFlags = Omit<Config, 'collections' | 'backend' | 'file' | 'heartbeatMs'> &
  NonNullable<Config['file']> & { config?: string }

const SIZE_ADVICE = 'must be a size with its unit, such as 64MB or 2GB'
const DURATION_ADVICE = 'must be a duration with its unit, such as 250ms, 5s or 10m'

const WORKERS_ADVICE = `must be auto, or a whole number from 1 to ${MAX_WORKERS}`

const configSchema = settingsSchema
  .extend({
    cache: z.string(SIZE_ADVICE).refine(text => parseSizeBytes(text) !== undefined, SIZE_ADVICE),
    drain: z
      .string(DURATION_ADVICE)
      .refine(text => (parseDurationMs(text) ?? Infinity) <= MAX_DRAIN_MS, `${DURATION_ADVICE}, and an hour at most`),
    maxStaleness: z
      .string(DURATION_ADVICE)
      .refine(text => (parseDurationMs(text) ?? Infinity) <= MAX_STALENESS_MS, `${DURATION_ADVICE}, and a day at most`),
    revalidateAfter: z
      .string(DURATION_ADVICE)
      .refine(text => text === 'never' || parseDurationMs(text) !== undefined, `${DURATION_ADVICE}, or never`),
    workers: z
      .union([z.string(), z.number()], WORKERS_ADVICE)
      .refine(
        value => value === 'auto' || (/^[1-9]\d*$/.test(String(value)) && Number(value) <= MAX_WORKERS),
        WORKERS_ADVICE
      ),
    logLevel: z.enum(LOG_LEVELS),
    logFormat: z.enum(LOG_FORMATS)
  })
  .partial()

/** Merges the config file and the flags, which override it, and adds the secrets from the environment. */
export function resolveSettings({
  config: path,
  encoding,
  crs,
  skipBroken,
  ...flags
}: PeerFlags): PeerOptions & LogSettings & { workers?: number } {
  for (const [name, value] of Object.entries(flags)) {
    const fault = configSchema.safeParse({ [name]: value }).error?.issues[0].message
    if (fault !== undefined)
      throw new DiscoError(
        'invalid',
        `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()} ${fault}, not "${String(value)}".`
      )
  }
  const config = path === undefined ? {} : readConfig(path)
  const { cache, drain, maxStaleness, revalidateAfter, workers, file, ...settings } = { ...config, ...flags }
  return {
    ...settings,
    workers: workers === undefined ? undefined : workers === 'auto' ? automaticWorkers() : Number(workers),
    cacheBytes: cache === undefined ? undefined : parseSizeBytes(cache),
    drainMs: drain === undefined ? undefined : parseDurationMs(drain),
    maxStalenessMs: maxStaleness === undefined ? undefined : parseDurationMs(maxStaleness),
    revalidateAfterMs: revalidateAfter === undefined ? undefined : (parseDurationMs(revalidateAfter) ?? Infinity),
    file: { encoding: encoding ?? file?.encoding, crs: crs ?? file?.crs, skipBroken: skipBroken ?? file?.skipBroken },
    secret: readSecret('DISCO_SECRET'),
    readToken: readSecret('DISCO_READ_TOKEN'),
    writeToken: readSecret('DISCO_WRITE_TOKEN')
  }
}

/** Paths in the file are relative to the file. */
function readConfig(path: string): Config {
  const config = parseConfig(readText(path, '--config'), path)
  if (
    typeof config === 'object' &&
    config !== null &&
    ['secret', 'readToken', 'writeToken'].some(name => name in config)
  ) {
    throw new DiscoError(
      'invalid',
      `${path} may not hold secrets. ` +
        'Set DISCO_SECRET, DISCO_READ_TOKEN and DISCO_WRITE_TOKEN, or the same names with _FILE.'
    )
  }
  const { source, dataDir } = check(configSchema, config, `Invalid config file ${path}`)
  const folder = dirname(path)
  return {
    ...(config as Config),
    source: source === undefined || /^\w+:\/\//.test(source) ? source : resolve(folder, source),
    dataDir: dataDir === undefined ? undefined : resolve(folder, dataDir)
  }
}

function parseConfig(text: string, path: string): unknown {
  try {
    return JSON.parse(text)
  } catch (error) {
    // V8's message either gives a position or quotes the text around the error. That text may be part of a password, so
    // it is left out.
    const [, cause = 'a syntax error', position] =
      /^(.*?)(?: in JSON)? at position (\d+)/.exec(messageOf(error)) ??
      /^(Unexpected (?:token '.'|end))/s.exec(messageOf(error)) ??
      []
    const place = position === undefined ? '' : ` on line ${text.slice(0, Number(position)).split('\n').length}`
    throw new DiscoError('invalid', `The config file ${path} is not valid JSON: ${cause}${place}.`)
  }
}
