import type { Steps } from '../../../runtime/steps.js'
import { createHash } from 'node:crypto'
import { Runs } from '../../../model/feature/pack.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { digestOfRuns, hashOf, versionOf } from '../../../model/feature/version.js'
import type { Page } from '../../../model/query/source.js'
import { Problem } from './problem.js'
import { STEP_BYTES } from './steps.js'

/**
 * The tag of a page is the same from any peer and for any order of its features. It is therefore weak: equal tags mean
 * equal features, not equal bytes. `names` are the properties chosen, and `runs` the whole features.
 */
export function pageTag(
  runs: Runs,
  { more, matched }: Omit<Page, 'records'>,
  isStale: boolean,
  names?: string[]
): string {
  const choice = names === undefined ? '' : `-${hashOf(Buffer.from(JSON.stringify([...new Set(names)].sort())))}`
  return `W/"${digestOfRuns(runs)}-${matched ?? ''}${more ? '+' : ''}${isStale ? '-stale' : ''}${choice}"`
}

/** Hashes the features, if that may take long. Packs remember the hashes, so that a tag is then only their sum. */
export function* hashFeatures({ packs, bounds, byteLength }: Runs): Steps {
  if (byteLength <= 4 * STEP_BYTES) return
  let some = new Runs()
  for (let i = 0; i < packs.length; i++) {
    for (let slot = bounds[2 * i]; slot < bounds[2 * i + 1]; slot++) {
      some.add(packs[i], slot, slot + 1)
      if (some.byteLength < STEP_BYTES) continue
      digestOfRuns(some)
      some = new Runs()
      yield
    }
  }
}

/** Strong, so that If-Match can name it. */
export function featureTag(record: FeatureRecord): string {
  return `"${versionOf(record)}"`
}

/** Weak, because the compressed form shares it. */
export function textTag(text: string): string {
  return `W/"${createHash('sha256').update(text).digest('base64url').slice(0, 22)}"`
}

export function isWeak(tag: string): boolean {
  return tag.startsWith('W/')
}

/** The weak comparison that RFC 9110 asks of If-None-Match. */
export function matchesTag(ifNoneMatch: string, tag: string): boolean {
  return ifNoneMatch.trim() === '*' || ifNoneMatch.includes(isWeak(tag) ? tag.slice('W/'.length) : tag)
}

/** The versions that an If-Match names. As RFC 9110 asks, a weak tag matches none. */
export function versionsOf(ifMatch: string): string[] {
  const versions = ifMatch.split(',').flatMap(tag => /^"([^"]*)"$/.exec(tag.trim())?.[1] ?? [])
  if (versions.length > 0) return versions
  throw new Problem(
    412,
    'If-Match needs the ETag of the whole feature as it was given: in double quotes, and with no W/ before them.'
  )
}
