import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import test from 'ava'

test('no damaged input crashes or hangs a parser', t => {
  const { status, stdout, stderr } = spawnSync(
    process.execPath,
    [fileURLToPath(new URL('../bench/fuzz.js', import.meta.url)), '--cases', '250'],
    { encoding: 'utf8' }
  )
  t.is(status, 0, stdout + stderr)
  // A target that refused everything, or nothing, would not be testing much.
  t.is(stdout.match(/ [1-9]\d* accepted, [1-9]\d* refused/g).length, 9)
})
