import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import test from 'ava'

/** The path of a file in the shared data folder beside the checkout. */
export function sharedData(path = '') {
  return fileURLToPath(new URL(`../../../shared/data/${path}`, import.meta.url))
}

function isOnPath(program) {
  return (process.env.PATH ?? '').split(delimiter).some(folder => existsSync(join(folder, program)))
}

export const hasSharedData = existsSync(sharedData())
export const hasGdal = isOnPath('ogr2ogr') && isOnPath('ogrinfo')
export const hasOsmium = isOnPath('osmium')

/**
 * `test.serial` for a suite with needs, given as `{ 'what is needed': isPresent }`.
 * Where one is missing the tests show as skipped. With DISCO_TEST_REQUIRE_ALL set, as in CI, that is a failure.
 */
export function testNeeding(needs) {
  const missing = Object.keys(needs)
    .filter(name => !needs[name])
    .join(' and ')
  if (missing === '') return test.serial
  if (process.env.DISCO_TEST_REQUIRE_ALL) throw new Error(`this suite needs ${missing}`)
  return (title, ...rest) => test.serial.skip(`${title} (needs ${missing})`, ...rest)
}
